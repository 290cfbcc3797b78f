// The float products for in-order aarch64 cores, such as the Cortex-A53.
//
// There a 128-bit load holds the vector unit for two cycles. Half of it can go through an integer register: that load
// issues beside a multiplication, and its insertion beside the next vector's first half. Each vector is loaded as soon
// as its last use is over, so nothing waits.
#ifndef KERNELS_MICRO_NEON_IN_ORDER_PRODUCTS_H_
#define KERNELS_MICRO_NEON_IN_ORDER_PRODUCTS_H_

#include "kernels/micro/generic/products.h"

namespace bnnconv::micro::neon {

class InOrderTile {
 public:
  static constexpr int kOutputs = 2 * kQuad, kSpots = 3;

  static BNNCONV_INLINE void Run(const ProductArgs& a) {
    InOrderTile t;
    BNNCONV_UNROLL for (int s = 0; s < kSpots; ++s) t.inputs_[s] = Opaque(a.band + a.spots[s].from);
    t.weights_ = reinterpret_cast<const uint8_t*>(a.weights);
    t.w_[0] = Load<F32>(t.weights_);
    BNNCONV_UNROLL for (int s = 0; s < kSpots; ++s) t.x_[s] = Load<F32>(t.inputs_[s] + a.term_offsets[0]);
    t.half_ = LoadScalar<uint64_t>(t.inputs_[2] + a.term_offsets[0] + 8);
    const int32_t *term = a.term_offsets + 1, *const end = term + a.terms;
    t.Term<true>(*term);
    while (++term != end) t.Term<false>(*term);
    StoreProducts<FloatProducts>(a, t.sums_);
  }

 private:
  // Begins with the third input half loaded, and without the second quad of weights. Ends so for the next term.
  template <bool kIsFirst>
  BNNCONV_INLINE void Term(ptrdiff_t next) {
    Multiply<kIsFirst>(0, 0, weights_ + kVectorBytes, w_[1], &x_[2]);
    Multiply<kIsFirst>(0, 1);
    asm volatile("ins %0.d[1], %1" : "+w"(w_[1]) : "r"(half_));
    weights_ += 2 * kVectorBytes;
    Multiply<kIsFirst>(0, 2, weights_, w_[0], nullptr);
    Multiply<kIsFirst>(1, 0, inputs_[0] + next, x_[0], &w_[0]);
    Multiply<kIsFirst>(1, 1, inputs_[1] + next, x_[1], &x_[0]);
    Multiply<kIsFirst>(1, 2, inputs_[2] + next, x_[2], &x_[1]);
  }

  template <bool kIsFirst, int kLane>
  BNNCONV_INLINE void Product(int quad, int spot) {
    F32& sum = sums_[quad * kQuad + kLane][spot];
    if constexpr (kIsFirst) {
      asm volatile("fmul %0.4s, %1.4s, %2.s[%c3]" : "=w"(sum) : "w"(x_[spot]), "w"(w_[quad]), "n"(kLane));
    } else {
      asm volatile("fmla %0.4s, %1.4s, %2.s[%c3]" : "+w"(sum) : "w"(x_[spot]), "w"(w_[quad]), "n"(kLane));
    }
  }

  template <bool kIsFirst>
  BNNCONV_INLINE void Multiply(int quad, int spot) {
    Product<kIsFirst, 0>(quad, spot), Product<kIsFirst, 1>(quad, spot);
    Product<kIsFirst, 2>(quad, spot), Product<kIsFirst, 3>(quad, spot);
  }

  // Then begins to load `to`, and finishes `before`.
  template <bool kIsFirst>
  BNNCONV_INLINE void Multiply(int quad, int spot, const uint8_t* from, F32& to, F32* before) {
    uint64_t half = 0;
    Product<kIsFirst, 0>(quad, spot), Product<kIsFirst, 1>(quad, spot);
    asm volatile("ldr %0, [%1, #8]" : "=r"(half) : "r"(from) : "memory");
    Product<kIsFirst, 2>(quad, spot), Product<kIsFirst, 3>(quad, spot);
    if (before) {
      asm volatile("ldr %d0, [%2]\nins %1.d[1], %3" : "=&w"(to), "+w"(*before) : "r"(from), "r"(half_) : "memory");
    } else {
      asm volatile("ldr %d0, [%1]" : "=w"(to) : "r"(from) : "memory");
    }
    half_ = half;
  }

  const uint8_t *inputs_[kSpots], *weights_;
  F32 sums_[kOutputs][kSpots], x_[kSpots], w_[2];
  uint64_t half_;
};

template <class Products>
void MultiplyInOrder(const ProductArgs& arguments) {
  ProductArgs a = arguments;
  constexpr int kSpots = InOrderTile::kSpots;
  for (; a.spot_count >= kSpots; a.spot_count -= kSpots, a.spots += kSpots) InOrderTile::Run(a);
  if (a.spot_count > 0) MultiplySpots<Products, InOrderTile::kOutputs, kSpots - 1>(ProductArgs(a));
}

}  // namespace bnnconv::micro::neon

#endif  // KERNELS_MICRO_NEON_IN_ORDER_PRODUCTS_H_
