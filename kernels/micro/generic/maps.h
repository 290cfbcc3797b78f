// The epilogues and the elementwise ops, as blocks for Sweep.
#ifndef KERNELS_MICRO_GENERIC_MAPS_H_
#define KERNELS_MICRO_GENERIC_MAPS_H_

#include "kernels/micro/generic/sweep.h"

namespace bnnconv::micro::BNNCONV_SIMD {

inline constexpr int kVectorsPerWord = 32 / kVectorBytes;  // at a byte a channel

template <int kLanesOfBlock, int kBitsIn, int kBitsOut>
struct BlockShape {
  static constexpr int kLanes = kLanesOfBlock, kInputBits = kBitsIn, kOutputBits = kBitsOut;
};

// One constant for each lane of a block.
template <class V, int kLanes = kVectorBytes>
struct Constant {
  BNNCONV_INLINE Constant(const void* values, int channel) {
    const auto* first = static_cast<const uint8_t*>(values) + channel * sizeof(V{}[0]);
    BNNCONV_UNROLL for (int i = 0; i < kLanes / kLanesOf<V>; ++i) v[i] = Load<V>(first, i);
  }
  V v[kLanes / kLanesOf<V>];
};

// Half a block of int8 or int16 values.
template <class T>
BNNCONV_INLINE I16 LoadAsInt16(const uint8_t* from, int half) {
  if constexpr (sizeof(T) == 2) return Load<I16>(from, half);
  return half ? WidenHigh(Load<I8>(from)) : WidenLow(Load<I8>(from));
}

// A quarter of a block of any type.
template <class T>
BNNCONV_INLINE F32 LoadAsFloat(const uint8_t* from, int quarter) {
  if constexpr (sizeof(T) == 4) return Load<F32>(from, quarter);
  const I16 half = LoadAsInt16<T>(from, quarter / 2);
  return ToFloat(quarter % 2 ? WidenHigh(half) : WidenLow(half));
}

BNNCONV_INLINE I8 NarrowToInt8(const I32 (&v)[4]) { return Narrow(Narrow(v[0], v[1]), Narrow(v[2], v[3])); }

template <class V>
class ThresholdBlock : public BlockShape<32, 8 * sizeof(V{}[0]), 1> {
 public:
  BNNCONV_INLINE ThresholdBlock(const MapConstants& k, int channel)
      : thresholds_(k.thresholds, channel), flip_(Splat<U32>(k.flip[channel / 32])) {}

  BNNCONV_INLINE void operator()(const uint8_t* input, const uint8_t* /*shortcut*/, uint8_t* output) const {
    I8 masks[kVectorsPerWord];
    BNNCONV_UNROLL for (int i = 0; i < kVectorsPerWord; ++i) masks[i] = Below<I8>(input, i);
    StoreMaskBits(masks, flip_, output);
  }

 private:
  template <class Mask>
  BNNCONV_INLINE Mask Below(const uint8_t* input, int i) const {
    if constexpr (kLanesOf<Mask> == kLanesOf<V>) {
      return Less(Load<V>(input, i), thresholds_.v[i]);
    } else {
      using Wider = std::conditional_t<kLanesOf<Mask> == kLanesOf<I8>, I16, I32>;
      return NarrowMask(Below<Wider>(input, 2 * i), Below<Wider>(input, 2 * i + 1));
    }
  }

  Constant<V, 32> thresholds_;
  U32 flip_;
};

// x * multiplier + offset
template <class T>
class Affine {
 public:
  BNNCONV_INLINE Affine(const MapConstants& k, int channel)
      : multiplier_(k.multiplier, channel), offset_(k.offset, channel) {}

  BNNCONV_INLINE F32 operator()(const uint8_t* input, int quarter) const {
    return Add(Multiply(LoadAsFloat<T>(input, quarter), multiplier_.v[quarter]), offset_.v[quarter]);
  }

 private:
  Constant<F32> multiplier_, offset_;
};

class ClampedAffine {
 public:
  BNNCONV_INLINE ClampedAffine(const MapConstants& k, int channel)
      : affine_(k, channel), low_(k.low, channel), high_(k.high, channel) {}

  BNNCONV_INLINE F32 operator()(const uint8_t* input, int quarter) const {
    return Clamp(affine_(input, quarter), low_.v[quarter], high_.v[quarter]);
  }

 private:
  Affine<int16_t> affine_;
  Constant<F32> low_, high_;
};

template <bool kShortcut>
class FloatBlock : public BlockShape<kVectorBytes, 16, 32> {
 public:
  BNNCONV_INLINE FloatBlock(const MapConstants& k, int channel)
      : affine_(k, channel), min_(Splat<F32>(k.output_min)), max_(Splat<F32>(k.output_max)) {}

  BNNCONV_INLINE void operator()(const uint8_t* input, const uint8_t* shortcut, uint8_t* output) const {
    F32 v[4];
    BNNCONV_UNROLL for (int i = 0; i < 4; ++i) {
      v[i] = affine_(input, i);
      if (kShortcut) v[i] = Clamp(Add(v[i], Load<F32>(shortcut, i)), min_, max_);
    }
    BNNCONV_UNROLL for (int i = 0; i < 4; ++i) Store(v[i], output, i);
  }

 private:
  ClampedAffine affine_;
  F32 min_, max_;
};

// The same, where the bounds can be applied to the sums, which are half as wide.
template <bool kShortcut>
class ClampedSumBlock : public BlockShape<kVectorBytes, 16, 32> {
 public:
  BNNCONV_INLINE ClampedSumBlock(const MapConstants& k, int channel)
      : multiplier_(k.multiplier, channel),
        offset_(k.offset, channel),
        low_(k.lowest_sum, channel),
        high_(k.highest_sum, channel) {}

  BNNCONV_INLINE void operator()(const uint8_t* input, const uint8_t* shortcut, uint8_t* output) const {
    F32 v[4];
    BNNCONV_UNROLL for (int i = 0; i < 4; ++i) {
      const I16 sums = Clamp(Load<I16>(input, i / 2), low_.v[i / 2], high_.v[i / 2]);
      v[i] = Add(Multiply(ToFloat(i % 2 ? WidenHigh(sums) : WidenLow(sums)), multiplier_.v[i]), offset_.v[i]);
      if (kShortcut) v[i] = Add(v[i], Load<F32>(shortcut, i));
    }
    BNNCONV_UNROLL for (int i = 0; i < 4; ++i) Store(v[i], output, i);
  }

 private:
  Constant<F32> multiplier_, offset_;
  Constant<I16> low_, high_;
};

inline void FloatSums(const MapConstants& k, const MapRows& rows) {
  if (k.lowest_sum) return SweepEither<ClampedSumBlock<false>, ClampedSumBlock<true>>(k, rows);
  SweepEither<FloatBlock<false>, FloatBlock<true>>(k, rows);
}

class RoundedBlock : public BlockShape<kVectorBytes, 16, 8> {
 public:
  BNNCONV_INLINE RoundedBlock(const MapConstants& k, int channel) : affine_(k, channel) {}

  BNNCONV_INLINE void operator()(const uint8_t* input, const uint8_t* /*shortcut*/, uint8_t* output) const {
    // Adding 0.5 itself would carry the float just below 0.5 up to 1.
    const U32 almost_half = As<U32>(Splat<F32>(0x1.fffffep-2F)), sign = Splat<U32>(1U << 31);
    I32 whole[4];
    BNNCONV_UNROLL for (int i = 0; i < 4; ++i) {
      const F32 v = affine_(input, i);
      whole[i] = Truncate(Add(v, As<F32>((As<U32>(v) & sign) | almost_half)));
    }
    Store(NarrowToInt8(whole), output);
  }

 private:
  ClampedAffine affine_;
};

template <class T, bool kShortcut, bool kFitsBytes>
class FixedBlock : public BlockShape<kVectorBytes, 8 * sizeof(T), 8> {
 public:
  BNNCONV_INLINE FixedBlock(const MapConstants& k, int channel)
      : multiplier_(k.multiplier, channel),
        offset_(k.offset, channel),
        low_(k.low, channel),
        high_(k.high, channel),
        min_(kFitsBytes ? Narrow(low_.v[0], low_.v[1]) : Splat<I8>(k.output_min)),
        max_(kFitsBytes ? Narrow(high_.v[0], high_.v[1]) : Splat<I8>(k.output_max)),
        input_shift_(k.input_shift),
        fraction_bits_(k.fraction_bits) {}

  BNNCONV_INLINE void operator()(const uint8_t* input, const uint8_t* shortcut, uint8_t* output) const {
    I16 v[2];
    BNNCONV_UNROLL for (int i = 0; i < 2; ++i) {
      v[i] = MultiplyFractions(ShiftLeftSaturating(LoadAsInt16<T>(input, i), input_shift_), multiplier_.v[i]);
      v[i] = AddSaturating(v[i], offset_.v[i]) >> fraction_bits_;
      if (!kFitsBytes) v[i] = Clamp(v[i], low_.v[i], high_.v[i]) + LoadAsInt16<int8_t>(shortcut, i);
    }
    const I8 narrow = Clamp(Narrow(v[0], v[1]), min_, max_);
    Store(kShortcut && kFitsBytes ? AddSaturating(narrow, Load<I8>(shortcut)) : narrow, output);
  }

 private:
  Constant<I16> multiplier_, offset_, low_, high_;
  I8 min_, max_;
  int input_shift_, fraction_bits_;
};

// Without a shortcut, the bounds always fit bytes.
template <class T>
void Fixed(const MapConstants& k, const MapRows& rows) {
  if (rows.shortcut && !k.fits_bytes) return Sweep<FixedBlock<T, true, false>>(k, rows);
  SweepEither<FixedBlock<T, false, true>, FixedBlock<T, true, true>>(k, rows);
}

class QuantizeBlock : public BlockShape<kVectorBytes, 32, 8> {
 public:
  BNNCONV_INLINE QuantizeBlock(const MapConstants& k, int channel) : affine_(k, channel) {}

  BNNCONV_INLINE void operator()(const uint8_t* input, const uint8_t* /*shortcut*/, uint8_t* output) const {
    I32 whole[4];
    BNNCONV_UNROLL for (int i = 0; i < 4; ++i) whole[i] = FloorForInt8(affine_(input, i));
    Store(NarrowToInt8(whole), output);
  }

 private:
  Affine<float> affine_;
};

class DequantizeBlock : public BlockShape<kVectorBytes, 8, 32> {
 public:
  BNNCONV_INLINE DequantizeBlock(const MapConstants& k, int channel) : affine_(k, channel) {}

  BNNCONV_INLINE void operator()(const uint8_t* input, const uint8_t* /*shortcut*/, uint8_t* output) const {
    F32 v[4];
    BNNCONV_UNROLL for (int i = 0; i < 4; ++i) v[i] = affine_(input, i);
    BNNCONV_UNROLL for (int i = 0; i < 4; ++i) Store(v[i], output, i);
  }

 private:
  Affine<int8_t> affine_;
};

template <class T>
class UnpackBlock : public BlockShape<32, 1, 8 * sizeof(T)> {
 public:
  BNNCONV_INLINE UnpackBlock(const MapConstants& k, int /*channel*/)
      : plus_one_(Splat<I8>(k.plus_one)), change_(Splat<I8>(k.plus_one ^ k.minus_one)) {}

  BNNCONV_INLINE void operator()(const uint8_t* input, const uint8_t* /*shortcut*/, uint8_t* output) const {
    static constexpr uint64_t kEach = 0x0101010101010101, kBits = 0x8040201008040201;
    static constexpr uint64_t kByteOfLane[] = {0, kEach, 2 * kEach, 3 * kEach};
    static constexpr uint64_t kBitOfLane[] = {kBits, kBits, kBits, kBits};
    const U8 word = As<U8>(Splat<U32>(LoadScalar<uint32_t>(input)));
    uint8_t values[32];
    BNNCONV_UNROLL for (int i = 0; i < kVectorsPerWord; ++i) {
      const U8 bit = Load<U8>(kBitOfLane, i);
      const I8 is_set = As<I8>((Shuffle(word, Load<U8>(kByteOfLane, i)) & bit) == bit);
      Store(plus_one_ ^ (is_set & change_), sizeof(T) == 1 ? output : values, i);
    }
    if constexpr (sizeof(T) == 4) {
      BNNCONV_UNROLL for (int i = 0; i < 4 * kVectorsPerWord; ++i) {
        Store(LoadAsFloat<int8_t>(values + i / 4 * kVectorBytes, i % 4), output, i);
      }
    }
  }

 private:
  I8 plus_one_, change_;
};

inline constexpr Maps kMaps = {
    Sweep<ThresholdBlock<I16>>,
    Sweep<ThresholdBlock<I8>>,
    Sweep<ThresholdBlock<F32>>,
    FloatSums,
    Sweep<RoundedBlock>,
    Fixed<int16_t>,
    Fixed<int8_t>,
    Sweep<QuantizeBlock>,
    Sweep<DequantizeBlock>,
    Sweep<UnpackBlock<int8_t>>,
    Sweep<UnpackBlock<float>>,
};

inline void Correct(const Correction<int16_t>& arguments) {
  const Correction<int16_t> c = arguments;
  for (int i = 0; i * kLanesOf<U16> < c.outputs; ++i) {
    const U16 change = Load<U16>(c.plus[0], i) + Load<U16>(c.plus[1], i) - Load<U16>(c.minus[0], i) -
                       Load<U16>(c.minus[1], i) - Load<U16>(c.minus[2], i);
    int16_t* sums = c.sums;
    for (int pixel = 0; pixel < c.pixels; ++pixel, sums += c.sums_stride) Store(Load<U16>(sums, i) + change, sums, i);
  }
}

}  // namespace bnnconv::micro::BNNCONV_SIMD

#endif  // KERNELS_MICRO_GENERIC_MAPS_H_
