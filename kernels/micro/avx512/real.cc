// The real-valued ops' kernels for AVX-512.
#include "kernels/micro/real.h"

#ifdef __x86_64__

#include "kernels/micro/avx512/intrinsics.h"

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512bw,avx512vl"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx512f,avx512bw,avx512vl")
#endif

#include "kernels/micro/avx512/simd.h"
// This builds on the file above.
#include "kernels/micro/generic/real.h"

namespace bnnconv::micro::avx512_real {
constexpr RealKernels kReal = RealKernelsOf<FloatProducts>();
}  // namespace bnnconv::micro::avx512_real

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

const bnnconv::micro::RealKernels& bnnconv::micro::Avx512Real() { return avx512_real::kReal; }

#endif
