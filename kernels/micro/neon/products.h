// generic/products.h's ways to multiply, with the weights in the lanes of one register.
#ifndef KERNELS_MICRO_NEON_PRODUCTS_H_
#define KERNELS_MICRO_NEON_PRODUCTS_H_

#include "kernels/micro/generic/common.h"

namespace bnnconv::micro::neon {

struct LaneProducts {
  using Sum = F32;
  using Weights = F32;

  static BNNCONV_INLINE Weights LoadWeights(const uint32_t* from) { return Load<F32>(from); }
  template <int kLane>
  static BNNCONV_INLINE Sum First(U8 x, Weights w) {
#ifdef __aarch64__
    return vmulq_laneq_f32(As<F32>(x), w, kLane);
#else
    return vmulq_lane_f32(As<F32>(x), kLane < 2 ? vget_low_f32(w) : vget_high_f32(w), kLane % 2);
#endif
  }
  template <int kLane>
  static BNNCONV_INLINE Sum Next(Sum sum, U8 x, Weights w) {
#ifdef __aarch64__
    return vfmaq_laneq_f32(sum, As<F32>(x), w, kLane);
#else
    return vmlaq_lane_f32(sum, As<F32>(x), kLane < 2 ? vget_low_f32(w) : vget_high_f32(w), kLane % 2);
#endif
  }
  static BNNCONV_INLINE F32 Total(Sum sum) { return sum; }
};

#ifdef __aarch64__

#ifdef __ARM_FEATURE_DOTPROD
#define BNNCONV_WITH_DOTS
#else
#define BNNCONV_WITH_DOTS ".arch armv8.2-a+dotprod\n"
#endif

// In assembly, since compilers differ in how one function may ask for the instruction.
struct DotProducts {
  using Sum = I32;
  using Weights = U8;

  static BNNCONV_INLINE Weights LoadWeights(const uint32_t* from) { return Load<U8>(from); }
  template <int kLane>
  static BNNCONV_INLINE Sum First(U8 x, Weights w) {
    return Next<kLane>(Sum{}, x, w);
  }
  template <int kLane>
  static BNNCONV_INLINE Sum Next(Sum sum, U8 x, Weights w) {
    asm(BNNCONV_WITH_DOTS "sdot %0.4s, %1.16b, %2.4b[%c3]" : "+w"(sum) : "w"(x), "w"(w), "n"(kLane));
    return sum;
  }
  static BNNCONV_INLINE F32 Total(Sum sum) { return ToFloat(sum); }
};

#undef BNNCONV_WITH_DOTS

#endif

}  // namespace bnnconv::micro::neon

#endif  // KERNELS_MICRO_NEON_PRODUCTS_H_
