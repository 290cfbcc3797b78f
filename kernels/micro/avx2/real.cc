// The real-valued ops' kernels for AVX2.
#include "kernels/micro/real.h"

#ifdef __x86_64__

#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif

#include "kernels/micro/avx2/simd.h"
// This builds on the file above.
#include "kernels/micro/generic/real.h"

namespace bnnconv::micro::avx2 {
constexpr RealKernels kReal = RealKernelsOf<FloatProducts>();
}  // namespace bnnconv::micro::avx2

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

const bnnconv::micro::RealKernels& bnnconv::micro::Avx2Real() { return avx2::kReal; }

#endif
