// The inner loop of a real-valued convolution: a block of outputs by a few vectors of pixels, in registers.
#ifndef KERNELS_MICRO_GENERIC_PRODUCTS_H_
#define KERNELS_MICRO_GENERIC_PRODUCTS_H_

#include "kernels/micro/generic/common.h"
#include "kernels/micro/real.h"

namespace bnnconv::micro::BNNCONV_SIMD {

// How words are multiplied. The weights of kQuad outputs are loaded together, and `kLane` picks one.
struct FloatProducts {
  using Sum = F32;
  using Weights = const float*;

  static BNNCONV_INLINE Weights LoadWeights(const uint32_t* from) { return reinterpret_cast<Weights>(from); }
  template <int kLane>
  static BNNCONV_INLINE Sum First(U8 x, Weights w) {
    return Multiply(As<F32>(x), Splat<F32>(LoadScalar<float>(w + kLane)));
  }
  template <int kLane>
  static BNNCONV_INLINE Sum Next(Sum sum, U8 x, Weights w) {
    return MultiplyAdd(sum, As<F32>(x), Splat<F32>(LoadScalar<float>(w + kLane)));
  }
  static BNNCONV_INLINE F32 Total(Sum sum) { return sum; }
};

template <class Products, int kOutputs, int kSpots>
BNNCONV_INLINE void StoreProducts(const ProductArgs& a, const typename Products::Sum (&tile)[kOutputs][kSpots]) {
  size_t to[kSpots];
  BNNCONV_UNROLL for (int s = 0; s < kSpots; ++s) to[s] = a.spots[s].to;
  uint8_t* sums = a.sums;
  BNNCONV_UNROLL for (int o = 0; o < kOutputs; ++o, sums = Opaque(sums + a.output_stride)) {
    BNNCONV_UNROLL for (int s = 0; s < kSpots; ++s) Store(Products::Total(tile[o][s]), sums + to[s]);
  }
}

template <class Products, int kOutputs, int kSpots>
class ProductTile {
 public:
  static BNNCONV_INLINE void Run(const ProductArgs& a) {
    ProductTile tile;
    BNNCONV_UNROLL for (int s = 0; s < kSpots; ++s) tile.inputs_[s] = Opaque(a.band + a.spots[s].from);
    const uint32_t* weights = a.weights;
    // Each offset is loaded a term ahead, so that a core that runs in order need not wait for it.
    ptrdiff_t offset = a.term_offsets[1];
    tile.Term<true>(a.term_offsets[0], weights);
    for (const int32_t *term = a.term_offsets + 1, *end = a.term_offsets + a.terms; term != end;) {
      const ptrdiff_t next = *++term;
      tile.Term<false>(offset, weights += kOutputs);
      offset = next;
    }
    StoreProducts<Products>(a, tile.sums_);
  }

 private:
  static constexpr int kQuads = (kOutputs + kQuad - 1) / kQuad;

  template <bool kIsFirst>
  BNNCONV_INLINE void Term(ptrdiff_t offset, const uint32_t* weights) {
    typename Products::Weights w[kQuads];
    U8 x[kSpots];
    BNNCONV_UNROLL for (int q = 0; q < kQuads; ++q) w[q] = Products::LoadWeights(weights + q * kQuad);
    BNNCONV_UNROLL for (int s = 0; s < kSpots; ++s) x[s] = Load<U8>(inputs_[s] + offset);
    AddFrom<kIsFirst, 0>(x, w);
  }

  template <bool kIsFirst, int kOutput>
  BNNCONV_INLINE void AddFrom(const U8 (&x)[kSpots], const typename Products::Weights (&w)[kQuads]) {
    constexpr int kLane = kOutput % kQuad;
    BNNCONV_UNROLL for (int s = 0; s < kSpots; ++s) {
      if constexpr (kIsFirst) {
        sums_[kOutput][s] = Products::template First<kLane>(x[s], w[kOutput / kQuad]);
      } else {
        sums_[kOutput][s] = Products::template Next<kLane>(sums_[kOutput][s], x[s], w[kOutput / kQuad]);
      }
    }
    if constexpr (kOutput + 1 < kOutputs) AddFrom<kIsFirst, kOutput + 1>(x, w);
  }

  const uint8_t* inputs_[kSpots];
  typename Products::Sum sums_[kOutputs][kSpots];
};

template <class Products, int kOutputs, int kSpots>
__attribute__((noinline)) void MultiplySpots(const ProductArgs& arguments) {
  ProductArgs a = arguments;
  // A lone spot would wait for its own sums, so four are taken as two and two.
  for (; a.spot_count >= kSpots && (kSpots != 3 || a.spot_count != 4); a.spot_count -= kSpots, a.spots += kSpots) {
    ProductTile<Products, kOutputs, kSpots>::Run(a);
  }
  if constexpr (kSpots > 1) {
    if (a.spot_count > 0) MultiplySpots<Products, kOutputs, (kSpots + 1) / 2>(ProductArgs(a));
  }
}

// As many spots as leave registers for their inputs and the weights.
template <class Products, int kOutputs>
constexpr ProductKernel ProductKernelOf() {
  constexpr int kSpots = std::min(6, kVectorRegisters * 3 / 4 / std::max(kOutputs, 2));
  if constexpr (kSpots < 2) {
    return {kOutputs, nullptr};
  } else {
    return {kOutputs, MultiplySpots < Products, kOutputs, kOutputs == kQuad ? std::min(kSpots, 4) : kSpots > };
  }
}

}  // namespace bnnconv::micro::BNNCONV_SIMD

#endif  // KERNELS_MICRO_GENERIC_PRODUCTS_H_
