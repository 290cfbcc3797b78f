// The maps that gain from wider vectors. A block is 32 channels, and a mask cuts the last one short.
#ifndef KERNELS_MICRO_AVX512_MAPS_H_
#define KERNELS_MICRO_AVX512_MAPS_H_

#include <immintrin.h>

#include "kernels/micro/kernels.h"

namespace bnnconv::micro::avx512 {

inline constexpr int kBlockLanes = 32;

// Floats take two vectors to a block.
inline constexpr int kHalfLanes = kBlockLanes / 2;

template <class T>
BNNCONV_INLINE __m512i LoadAsInt16(const T* from, __mmask32 lanes) {
  if constexpr (sizeof(T) == 2) return _mm512_maskz_loadu_epi16(lanes, from);
  return _mm512_cvtepi8_epi16(_mm256_maskz_loadu_epi8(lanes, from));
}

BNNCONV_INLINE __mmask16 HalfOf(__mmask32 lanes, int half) {
  return static_cast<__mmask16>(lanes >> half * kHalfLanes);
}

template <class T>
BNNCONV_INLINE __m512 LoadAsFloat(const T* from, __mmask32 lanes, int half) {
  const __mmask16 mask = HalfOf(lanes, half);
  from += half * kHalfLanes;
  if constexpr (sizeof(T) == 4) return _mm512_maskz_loadu_ps(mask, from);
  if constexpr (sizeof(T) == 2) return _mm512_cvtepi32_ps(_mm512_cvtepi16_epi32(_mm256_maskz_loadu_epi16(mask, from)));
  return _mm512_cvtepi32_ps(_mm512_cvtepi8_epi32(_mm_maskz_loadu_epi8(mask, from)));
}

BNNCONV_INLINE void StoreHalves(const __m512 (&v)[2], __mmask32 lanes, float* to) {
  BNNCONV_UNROLL for (int i = 0; i < 2; ++i) _mm512_mask_storeu_ps(to + i * kHalfLanes, HalfOf(lanes, i), v[i]);
}

BNNCONV_INLINE void StoreHalves(const __m512i (&v)[2], __mmask32 lanes, int8_t* to) {
  BNNCONV_UNROLL for (int i = 0; i < 2; ++i) {
    _mm_mask_storeu_epi8(to + i * kHalfLanes, HalfOf(lanes, i), _mm512_cvtsepi32_epi8(v[i]));
  }
}

// A NaN in `v` stays, since these instructions then return their second operand.
BNNCONV_INLINE __m512 Clamp(__m512 v, __m512 low, __m512 high) { return _mm512_min_ps(high, _mm512_max_ps(low, v)); }

BNNCONV_INLINE __m512i Int16Constants(const void* values, int channel) {
  return _mm512_loadu_si512(static_cast<const int16_t*>(values) + channel);
}

struct FloatConstants {
  BNNCONV_INLINE FloatConstants(const void* values, int channel)
      : halves{_mm512_loadu_ps(static_cast<const float*>(values) + channel),
               _mm512_loadu_ps(static_cast<const float*>(values) + channel + kHalfLanes)} {}
  __m512 halves[2];
};

// Packed bits are __mmask32.
template <class In, class Out>
struct BlockTypes {
  using Input = In;
  using Output = Out;
  static constexpr int kLanes = kBlockLanes;
};

class SumThresholdBlock : public BlockTypes<int16_t, __mmask32> {
 public:
  BNNCONV_INLINE SumThresholdBlock(const MapConstants& k, int channel)
      : thresholds_(Int16Constants(k.thresholds, channel)), flip_(k.flip[channel / kBlockLanes]) {}

  BNNCONV_INLINE void operator()(const Input* input, const Output*, Output* output, __mmask32 lanes) const {
    *output = _mm512_cmplt_epi16_mask(LoadAsInt16(input, lanes), thresholds_) ^ flip_;
  }

 private:
  __m512i thresholds_;
  uint32_t flip_;
};

class Int8ThresholdBlock : public BlockTypes<int8_t, __mmask32> {
 public:
  BNNCONV_INLINE Int8ThresholdBlock(const MapConstants& k, int channel)
      : thresholds_(_mm256_loadu_epi8(static_cast<const int8_t*>(k.thresholds) + channel)),
        flip_(k.flip[channel / kBlockLanes]) {}

  BNNCONV_INLINE void operator()(const Input* input, const Output*, Output* output, __mmask32 lanes) const {
    *output = _mm256_cmplt_epi8_mask(_mm256_maskz_loadu_epi8(lanes, input), thresholds_) ^ flip_;
  }

 private:
  __m256i thresholds_;
  uint32_t flip_;
};

// Two whole blocks of the above.
class WideInt8ThresholdBlock : public BlockTypes<int8_t, __mmask32> {
 public:
  static constexpr int kLanes = 2 * kBlockLanes;

  BNNCONV_INLINE WideInt8ThresholdBlock(const MapConstants& k, int channel)
      : thresholds_(_mm512_loadu_si512(static_cast<const int8_t*>(k.thresholds) + channel)) {
    std::memcpy(&flip_, k.flip + channel / kBlockLanes, sizeof flip_);
  }

  BNNCONV_INLINE void operator()(const Input* input, const Output*, Output* output, __mmask32 /*lanes*/) const {
    const uint64_t bits = _mm512_cmplt_epi8_mask(_mm512_loadu_si512(input), thresholds_) ^ flip_;
    std::memcpy(output, &bits, sizeof bits);
  }

 private:
  __m512i thresholds_;
  uint64_t flip_ = 0;
};

class FloatThresholdBlock : public BlockTypes<float, __mmask32> {
 public:
  BNNCONV_INLINE FloatThresholdBlock(const MapConstants& k, int channel)
      : thresholds_(k.thresholds, channel), flip_(k.flip[channel / kBlockLanes]) {}

  BNNCONV_INLINE void operator()(const Input* input, const Output*, Output* output, __mmask32 lanes) const {
    const __mmask16 low = _mm512_cmp_ps_mask(LoadAsFloat(input, lanes, 0), thresholds_.halves[0], _CMP_LT_OQ);
    const __mmask16 high = _mm512_cmp_ps_mask(LoadAsFloat(input, lanes, 1), thresholds_.halves[1], _CMP_LT_OQ);
    *output = _mm512_kunpackw(high, low) ^ flip_;
  }

 private:
  FloatConstants thresholds_;
  uint32_t flip_;
};

// x * multiplier + offset
class Affine {
 public:
  BNNCONV_INLINE Affine(const MapConstants& k, int channel)
      : multiplier_(k.multiplier, channel), offset_(k.offset, channel) {}

  template <class T>
  BNNCONV_INLINE __m512 operator()(const T* input, __mmask32 lanes, int half) const {
    return LoadAsFloat(input, lanes, half) * multiplier_.halves[half] + offset_.halves[half];
  }

 private:
  FloatConstants multiplier_, offset_;
};

template <bool kShortcut>
class FloatBlock : public BlockTypes<int16_t, float> {
 public:
  BNNCONV_INLINE FloatBlock(const MapConstants& k, int channel)
      : affine_(k, channel),
        low_(k.low, channel),
        high_(k.high, channel),
        min_(_mm512_set1_ps(k.output_min)),
        max_(_mm512_set1_ps(k.output_max)) {}

  BNNCONV_INLINE void operator()(const Input* input, const Output* shortcut, Output* output, __mmask32 lanes) const {
    __m512 v[2];
    BNNCONV_UNROLL for (int i = 0; i < 2; ++i) {
      v[i] = Clamp(affine_(input, lanes, i), low_.halves[i], high_.halves[i]);
      if (kShortcut) v[i] = Clamp(v[i] + LoadAsFloat(shortcut, lanes, i), min_, max_);
    }
    StoreHalves(v, lanes, output);
  }

 private:
  Affine affine_;
  FloatConstants low_, high_;
  __m512 min_, max_;
};

template <class T, bool kShortcut>
class FixedBlock : public BlockTypes<T, int8_t> {
 public:
  BNNCONV_INLINE FixedBlock(const MapConstants& k, int channel)
      : multiplier_(Int16Constants(k.multiplier, channel)),
        offset_(Int16Constants(k.offset, channel)),
        low_(Int16Constants(k.low, channel)),
        high_(Int16Constants(k.high, channel)),
        input_shift_(_mm512_set1_epi16(static_cast<int16_t>(k.input_shift))),
        fraction_bits_(_mm512_set1_epi16(static_cast<int16_t>(k.fraction_bits))),
        most_(_mm512_set1_epi16(static_cast<int16_t>(INT16_MAX >> k.input_shift))),
        min_(_mm256_set1_epi8(static_cast<int8_t>(k.output_min))),
        max_(_mm256_set1_epi8(static_cast<int8_t>(k.output_max))) {}

  BNNCONV_INLINE void operator()(const T* input, const int8_t* shortcut, int8_t* output, __mmask32 lanes) const {
    __m512i v = LoadAsInt16(input, lanes);
    const __mmask32 fits = _mm512_cmple_epi16_mask(v, most_);
    v = _mm512_mask_sllv_epi16(_mm512_set1_epi16(INT16_MAX), fits, _mm512_max_epi16(v, ~most_), input_shift_);
    v = _mm512_srav_epi16(_mm512_adds_epi16(_mm512_mulhrs_epi16(v, multiplier_), offset_), fraction_bits_);
    v = _mm512_min_epi16(_mm512_max_epi16(v, low_), high_);
    if (kShortcut) v = _mm512_add_epi16(v, LoadAsInt16(shortcut, lanes));
    const __m256i narrow = _mm512_cvtsepi16_epi8(v);
    _mm256_mask_storeu_epi8(output, lanes, kShortcut ? _mm256_min_epi8(_mm256_max_epi8(narrow, min_), max_) : narrow);
  }

 private:
  __m512i multiplier_, offset_, low_, high_, input_shift_, fraction_bits_;
  __m512i most_;  // that can be shifted without saturating
  __m256i min_, max_;
};

class QuantizeBlock : public BlockTypes<float, int8_t> {
 public:
  BNNCONV_INLINE QuantizeBlock(const MapConstants& k, int channel) : affine_(k, channel) {}

  BNNCONV_INLINE void operator()(const Input* input, const Output*, Output* output, __mmask32 lanes) const {
    __m512i whole[2];
    BNNCONV_UNROLL for (int i = 0; i < 2; ++i) {
      // NaN, and whatever is too low, converts to the lowest integer.
      const __m512 v = _mm512_min_ps(_mm512_set1_ps(INT8_MAX), affine_(input, lanes, i));
      whole[i] = _mm512_cvt_roundps_epi32(v, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);
    }
    StoreHalves(whole, lanes, output);
  }

 private:
  Affine affine_;
};

class DequantizeBlock : public BlockTypes<int8_t, float> {
 public:
  BNNCONV_INLINE DequantizeBlock(const MapConstants& k, int channel) : affine_(k, channel) {}

  BNNCONV_INLINE void operator()(const Input* input, const Output*, Output* output, __mmask32 lanes) const {
    StoreHalves({affine_(input, lanes, 0), affine_(input, lanes, 1)}, lanes, output);
  }

 private:
  Affine affine_;
};

// Enough rows to pay for loading a block's constants, and few enough to stay in L1 for the next block.
inline constexpr int kRowsAtOnce = 16;

// Float tensors overflow the near caches, and a map visits them in bursts too short for the hardware's prefetcher.
BNNCONV_INLINE void PrefetchFloats(const uint8_t* block, size_t stride) {
  BNNCONV_UNROLL for (int i = 0; i < 2; ++i) __builtin_prefetch(block + kRowsAtOnce * stride + i * sizeof(__m512));
}

template <class Block>
BNNCONV_INLINE void SweepBlock(const MapConstants& constants, const MapRows& rows, int first_row, int end_row,
                               int channel, __mmask32 lanes) {
  using Input = typename Block::Input;
  using Output = typename Block::Output;
  const Block block(constants, rows.first_channel + channel);
  const auto* input = static_cast<const uint8_t*>(rows.input);
  auto* output = static_cast<uint8_t*>(rows.output);
  const auto* shortcut = rows.shortcut ? static_cast<const uint8_t*>(rows.shortcut) : output;
  size_t from = first_row * rows.input_stride + channel * sizeof(Input);
  size_t to =
      first_row * rows.output_stride + (std::is_same_v<Output, __mmask32> ? channel / 8 : channel * sizeof(Output));
  _Pragma("GCC unroll 2") for (int row = first_row; row < end_row; ++row) {
    if constexpr (std::is_same_v<Input, float>) PrefetchFloats(input + from, rows.input_stride);
    if constexpr (std::is_same_v<Output, float>) PrefetchFloats(output + to, rows.output_stride);
    block(reinterpret_cast<const Input*>(input + from), reinterpret_cast<const Output*>(shortcut + to),
          reinterpret_cast<Output*>(output + to), lanes);
    from += rows.input_stride;
    to += rows.output_stride;
  }
}

template <class Block, class WideBlock = Block>
void Sweep(const MapConstants& shared_constants, const MapRows& arguments) {
  const MapConstants constants = shared_constants;  // copies, which no store can alias
  const MapRows rows = arguments;
  const int whole = rows.channels / WideBlock::kLanes * WideBlock::kLanes;
  for (int first = 0, end = 0; first < rows.rows; first = end) {
    end = rows.rows - first < 2 * kRowsAtOnce ? rows.rows : first + kRowsAtOnce;
    for (int channel = 0; channel < whole; channel += WideBlock::kLanes) {
      SweepBlock<WideBlock>(constants, rows, first, end, channel, ~0U);
    }
    for (int channel = whole; channel < rows.channels; channel += kBlockLanes) {
      SweepBlock<Block>(constants, rows, first, end, channel,
                        ~0U >> std::max(0, channel + kBlockLanes - rows.channels));
    }
  }
}

template <class Plain, class WithShortcut>
void SweepByShortcut(const MapConstants& constants, const MapRows& rows) {
  (rows.shortcut ? Sweep<WithShortcut> : Sweep<Plain>)(constants, rows);
}

// Takes AVX2's maps.
inline Maps Widen(Maps maps) {
  maps.threshold_sums = Sweep<SumThresholdBlock>;
  maps.threshold_int8 = Sweep<Int8ThresholdBlock, WideInt8ThresholdBlock>;
  maps.threshold_float = Sweep<FloatThresholdBlock>;
  maps.float_sums = SweepByShortcut<FloatBlock<false>, FloatBlock<true>>;
  maps.fixed_sums = SweepByShortcut<FixedBlock<int16_t, false>, FixedBlock<int16_t, true>>;
  maps.rescale = SweepByShortcut<FixedBlock<int8_t, false>, FixedBlock<int8_t, true>>;
  maps.quantize = Sweep<QuantizeBlock>;
  maps.dequantize = Sweep<DequantizeBlock>;
  return maps;
}

}  // namespace bnnconv::micro::avx512

#endif  // KERNELS_MICRO_AVX512_MAPS_H_
