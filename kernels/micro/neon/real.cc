// The real-valued ops' kernels for NEON.
#include "kernels/micro/real.h"

#include "kernels/micro/neon/target.h"

#ifdef BNNCONV_BUILDS_NEON

#ifdef __linux__
#include <sys/auxv.h>
#endif

#ifndef __ARM_NEON
#pragma GCC push_options
#pragma GCC target("fpu=neon")
#define BNNCONV_SWITCHED_TARGET
#endif

#include "kernels/micro/neon/simd.h"
// These build on the file above.
#include "kernels/micro/generic/real.h"
#include "kernels/micro/neon/products.h"
#ifdef __aarch64__
#include "kernels/micro/neon/in_order_products.h"
#endif

namespace bnnconv::micro::neon {
constexpr RealKernels kReal = RealKernelsOf<LaneProducts>(sizeof(void*) == 8 ? kLargeCacheBytes : kSmallCacheBytes);
}  // namespace bnnconv::micro::neon

#ifdef BNNCONV_SWITCHED_TARGET
#pragma GCC pop_options
#endif

namespace bnnconv::micro {

const RealKernels& NeonReal() {
#if defined(__aarch64__) && defined(HWCAP_ASIMDDP)
  static constexpr RealKernels kWithDots = neon::RealKernelsOf<neon::LaneProducts, neon::DotProducts>(kLargeCacheBytes);
  if (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) return kWithDots;
#endif
  return neon::kReal;
}

#ifdef __aarch64__
const RealKernels& InOrderNeonReal() {
  static const RealKernels kKernels = [] {
    RealKernels kernels = NeonReal();
    kernels.floats[kProductKernels - 1].multiply = neon::MultiplyInOrder<neon::LaneProducts>;
    kernels.cache_bytes = kSmallCacheBytes;
    return kernels;
  }();
  return kKernels;
}
#endif

}  // namespace bnnconv::micro

#endif
