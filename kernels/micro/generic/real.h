// What a real-valued convolution does before and after its products.
#ifndef KERNELS_MICRO_GENERIC_REAL_H_
#define KERNELS_MICRO_GENERIC_REAL_H_

#include "kernels/micro/generic/products.h"
#include "kernels/micro/generic/windows.h"

namespace bnnconv::micro::BNNCONV_SIMD {

inline void Widen(const int8_t* __restrict from, size_t count, float* __restrict to) {
  for (size_t i = 0; i < count; ++i) to[i] = from[i];
}

using Quad = uint32_t __attribute__((vector_size(kQuad * kWordBytes)));

template <int... kLanes>
BNNCONV_INLINE Quad Mix(Quad a, Quad b) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, kLanes...);
#else
  return __builtin_shuffle(a, b, Quad{kLanes...});
#endif
}

template <int kColumns>
BNNCONV_INLINE void TransposeColumns(const Transposition& t, int first) {
  const uint8_t* from = t.from + first * kWordBytes;
  uint8_t* to = t.to + first * t.to_stride;
  for (int row = 0; row < t.rows; row += kQuad, to += sizeof(Quad)) {
    Quad q[kQuad];
    BNNCONV_UNROLL for (int i = 0; i < kQuad; ++i, from += t.from_stride) q[i] = LoadScalar<Quad>(from);
    const Quad low[] = {Mix<0, 4, 1, 5>(q[0], q[2]), Mix<0, 4, 1, 5>(q[1], q[3])};
    const Quad high[] = {Mix<2, 6, 3, 7>(q[0], q[2]), Mix<2, 6, 3, 7>(q[1], q[3])};
    const Quad columns[] = {Mix<0, 4, 1, 5>(low[0], low[1]), Mix<2, 6, 3, 7>(low[0], low[1]),
                            Mix<0, 4, 1, 5>(high[0], high[1]), Mix<2, 6, 3, 7>(high[0], high[1])};
    BNNCONV_UNROLL for (int i = 0; i < kColumns; ++i) std::memcpy(to + i * t.to_stride, &columns[i], sizeof(Quad));
  }
}

inline void Transpose(const Transposition& arguments) {
  const Transposition t = arguments;
  int column = 0;
  for (; column + kQuad <= t.columns; column += kQuad) TransposeColumns<kQuad>(t, column);
  if (t.columns - column == 3) TransposeColumns<3>(t, column);
  if (t.columns - column == 2) TransposeColumns<2>(t, column);
  if (t.columns - column == 1) TransposeColumns<1>(t, column);
}

BNNCONV_INLINE F32 AddScaled(F32 sum, F32 v, float scale) { return MultiplyAdd(sum, v, Splat<F32>(scale)); }

// A point's weights for the inputs are the coefficients of the product of (z - q) over the other finite points q.
// Those of p and -p differ only in the signs of the odd inputs.
inline void ToPoints(const PointInputs& arguments) {
  constexpr float kThird[] = {-4.25F, -1.25F, -5}, kFirst[] = {1, 0.25F, 4};
  const PointInputs p = arguments;
  const uint8_t* from[kPoints];
  BNNCONV_UNROLL for (int i = 0; i < kPoints; ++i) from[i] = p.from + p.offsets[i];
  for (size_t at = 0; at < p.bytes; at += kVectorBytes) {
    F32 d[kPoints], points[kPoints];
    BNNCONV_UNROLL for (int i = 0; i < kPoints; ++i) d[i] = Load<F32>(from[i] + at);
    points[0] = AddScaled(Subtract(d[6], d[0]), Subtract(d[2], d[4]), 5.25F);
    points[kPoints - 1] = AddScaled(Subtract(d[7], d[1]), Subtract(d[3], d[5]), 5.25F);
    BNNCONV_UNROLL for (int pair = 0; pair < 3; ++pair) {
      const F32 even = AddScaled(AddScaled(d[6], d[4], kThird[pair]), d[2], kFirst[pair]);
      const F32 odd = AddScaled(AddScaled(d[5], d[3], kThird[pair]), d[1], kFirst[pair]);
      BNNCONV_UNROLL for (int i = 2 * pair + 1; i <= 2 * pair + 2; ++i) {
        points[i] = AddScaled(even, odd, static_cast<float>(kFinitePoints[i]));
      }
    }
    BNNCONV_UNROLL for (int i = 0; i < kPoints; ++i) Store(points[i], p.to + i * p.point_stride + at);
  }
}

// Sum i is that of each point's products times the point to the power of i. Infinity adds only to the last. Several
// outputs go together, so that a core that runs in order has something to do while it waits.
template <int kCount, int kOutputs>
BNNCONV_INLINE void FromPointsAt(const PointSums& p, const uint8_t* from, uint8_t* to) {
  F32 sums[kOutputs][kCount];
  BNNCONV_UNROLL for (int o = 0; o < kOutputs; ++o, from = Opaque(from + p.from_output_stride)) {
    F32 m[kPoints], pairs[2][3];
    BNNCONV_UNROLL for (int i = 0; i < kPoints; ++i) m[i] = Load<F32>(from + i * p.point_stride);
    BNNCONV_UNROLL for (int i = 0; i < 3; ++i) {
      pairs[0][i] = Add(m[2 * i + 1], m[2 * i + 2]);
      pairs[1][i] = Subtract(m[2 * i + 1], m[2 * i + 2]);
    }
    sums[o][0] = Add(Add(m[0], pairs[0][0]), Add(pairs[0][1], pairs[0][2]));
    BNNCONV_UNROLL for (int i = 1; i < kCount; ++i) {
      const F32(&of)[3] = pairs[i % 2];
      const auto power = static_cast<float>(1 << i);
      const F32 ones = i + 1 < kCount ? of[0] : Add(of[0], m[kPoints - 1]);
      sums[o][i] = AddScaled(AddScaled(ones, of[1], power), of[2], 1 / power);
    }
  }
  BNNCONV_UNROLL for (int o = 0; o < kOutputs; ++o, to = Opaque(to + p.to_output_stride)) {
    BNNCONV_UNROLL for (int i = 0; i < kCount; ++i) Store(sums[o][i], to + i * p.sum_stride);
  }
}

template <int kCount>
void FromPointsTo(const PointSums& arguments) {
  constexpr int kOutputs = kVectorRegisters / 16;
  PointSums p = arguments;
  for (; p.outputs > 0; p.outputs -= kOutputs) {
    for (size_t at = 0; at < p.bytes; at += kVectorBytes)
      FromPointsAt<kCount, kOutputs>(p, Opaque(p.from + at), Opaque(p.to + at));
    p.from += kOutputs * p.from_output_stride;
    p.to += kOutputs * p.to_output_stride;
  }
}

inline void FromPoints(const PointSums& p) {
  constexpr void (*kByCount[])(const PointSums&) = {FromPointsTo<3>, FromPointsTo<4>, FromPointsTo<5>, FromPointsTo<6>,
                                                    FromPointsTo<7>};
  kByCount[p.count - kFewestPointSums](p);
}

struct QuadConstants {
  F32 multiplier[kQuad], offset[kQuad], low[kQuad], high[kQuad];
};

struct FloatWords {
  static BNNCONV_INLINE void Write(const FinishArgs& a, const QuadConstants& k, const F32 (&v)[kQuad], uint8_t* to) {
    BNNCONV_UNROLL for (int o = 0; o < kQuad; ++o) Store(Clamp(v[o], k.low[o], k.high[o]), to + o * a.plane_stride);
  }
};

struct Int8Words {
  static BNNCONV_INLINE void Write(const FinishArgs& /*a*/, const QuadConstants& k, const F32 (&v)[kQuad],
                                   uint8_t* to) {
    U32 word = Splat<U32>(0x80808080U);
    BNNCONV_UNROLL for (int o = 0; o < kQuad; ++o) word ^= As<U32>(Truncate(Clamp(v[o], k.low[o], k.high[o]))) << 8 * o;
    Store(word, to);
  }
};

struct BitWords {
  static BNNCONV_INLINE void Write(const FinishArgs& a, const QuadConstants& k, const F32 (&v)[kQuad], uint8_t* to) {
    I32 bits = {};  // a mask is -1
    BNNCONV_UNROLL for (int o = kQuad - 1; o >= 0; --o) bits = bits + bits - Less(v[o], k.low[o]);
    Store((a.first_bit == 0 ? Splat<U32>(a.flip) : Load<U32>(to)) ^ As<U32>(bits) << a.first_bit, to);
  }
};

// With kTaps of 0, their number is the arguments'.
template <class Words, int kTaps>
void FinishTaps(const FinishArgs& arguments) {
  const FinishArgs a = arguments;
  QuadConstants k;
  BNNCONV_UNROLL for (int o = 0; o < kQuad; ++o) {
    k.multiplier[o] = Splat<F32>(a.constants[o].multiplier);
    k.offset[o] = Splat<F32>(a.constants[o].offset);
    k.low[o] = Splat<F32>(a.constants[o].low);
    k.high[o] = Splat<F32>(a.constants[o].high);
  }
  constexpr int kKept = kTaps ? kTaps : 1;
  ptrdiff_t taps[kKept];
  BNNCONV_UNROLL for (int tap = 0; tap < kKept; ++tap) taps[tap] = a.taps[tap];
  for (const Spot* spot = a.spots; spot != a.spots + a.spot_count; ++spot) {
    const uint8_t* sums[kQuad];
    F32 v[kQuad];
    BNNCONV_UNROLL for (int o = 0; o < kQuad; ++o) {
      sums[o] = Opaque(o == 0 ? a.sums + spot->from : sums[o - 1] + a.output_stride);
      v[o] = Load<F32>(sums[o] + taps[0]);
    }
    for (int tap = 1; tap < (kTaps ? kTaps : a.tap_count); ++tap) {
      const ptrdiff_t offset = kTaps ? taps[tap] : a.taps[tap];
      BNNCONV_UNROLL for (int o = 0; o < kQuad; ++o) v[o] = Max(Load<F32>(sums[o] + offset), v[o]);
    }
    BNNCONV_UNROLL for (int o = 0; o < kQuad; ++o) v[o] = MultiplyAdd(k.offset[o], v[o], k.multiplier[o]);
    Words::Write(a, k, v, a.words + spot->to);
  }
}

// No pool, and pools of 2x2 and 3x3, are unrolled.
template <class Words>
void Finish(const FinishArgs& a) {
  if (a.tap_count == 1) return FinishTaps<Words, 1>(a);
  if (a.tap_count == 4) return FinishTaps<Words, 4>(a);
  return a.tap_count == 9 ? FinishTaps<Words, 9>(a) : FinishTaps<Words, 0>(a);
}

// With Dots of void, there are no dot products.
template <class Floats, class Dots = void>
constexpr RealKernels RealKernelsOf(int cache_bytes = kSmallCacheBytes) {
  RealKernels kernels = {
      .lanes = kLanesOf<F32>,
      .cache_bytes = cache_bytes,
      .floats = {ProductKernelOf<Floats, 1>(), ProductKernelOf<Floats, 4>(), ProductKernelOf<Floats, 8>()},
      .dots = {},
      .widen = Widen,
      .transpose = Transpose,
      .to_points = ToPoints,
      .from_points = FromPoints,
      .finish_floats = Finish<FloatWords>,
      .finish_int8 = Finish<Int8Words>,
      .finish_bits = Finish<BitWords>,
      .pool = PoolWindows,
      .filter = FilterWindows,
  };
  if constexpr (!std::is_void_v<Dots>) {
    kernels.dots[1] = ProductKernelOf<Dots, 4>();
    kernels.dots[2] = ProductKernelOf<Dots, 8>();
  }
  return kernels;
}

}  // namespace bnnconv::micro::BNNCONV_SIMD

#endif  // KERNELS_MICRO_GENERIC_REAL_H_
