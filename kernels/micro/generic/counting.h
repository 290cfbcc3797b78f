// The schemes that XOR, count and add. Lanes are outputs, so no sum is ever reduced across a vector.
#ifndef KERNELS_MICRO_GENERIC_COUNTING_H_
#define KERNELS_MICRO_GENERIC_COUNTING_H_

#include "kernels/micro/generic/common.h"

namespace bnnconv::micro::BNNCONV_SIMD {

inline constexpr int kTermsPerByte = 255 / 8;

// Takes twice `counts` off a vector of sums, which start at the bias.
BNNCONV_INLINE void TakeCounts(U16 counts, bool starts, U16 bias, int16_t* sums, int index) {
  Store((starts ? bias : Load<U16>(sums, index)) - counts - counts, sums, index);
}

// A term is 16 bits, so each lane of sums gathers two bytes of counts.
inline constexpr int kPopcountVectors = 64 / kVectorBytes;

template <int kPixels, int kVectors>
BNNCONV_INLINE void PopcountTile(const CountArgs& a, int pixel) {
  const uint8_t* inputs[kPixels];
  BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) inputs[p] = a.band + a.pixel_offsets[pixel + p];
  const uint8_t* weights = a.weights;
  for (int first = 0; first < a.terms; first += kTermsPerByte) {
    U8 counts[kPixels][kVectors] = {};
    const int32_t* offset = a.term_offsets + first;
    const int32_t* const end = offset + std::min(kTermsPerByte, a.terms - first);
    do {
      U8 w[kVectors], x[kPixels];
      BNNCONV_UNROLL for (int v = 0; v < kVectors; ++v) w[v] = Load<U8>(weights, v);
      BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
        x[p] = As<U8>(Splat<U16>(LoadScalar<uint16_t>(inputs[p] + *offset)));
      }
      BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
        BNNCONV_UNROLL for (int v = 0; v < kVectors; ++v) counts[p][v] += CountBits(x[p] ^ w[v]);
      }
      weights += kPopcountVectors * kVectorBytes;
    } while (++offset != end);
    BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
      BNNCONV_UNROLL for (int v = 0; v < kVectors; ++v) {
        TakeCounts(AddPairs(counts[p][v]), first == 0, Splat<U16>(a.bias), a.sums + (pixel + p) * a.sums_stride, v);
      }
    }
  }
}

template <int kVectors>
void PopcountPixels(const CountArgs& arguments) {
  constexpr int kPixels = kVectorRegisters / 2 / kVectors >= 8 ? 4 : kVectorRegisters / 2 / kVectors;
  const CountArgs a = arguments;
  int pixel = 0;
  for (; pixel + kPixels <= a.pixels; pixel += kPixels) PopcountTile<kPixels, kVectors>(a, pixel);
  for (; pixel < a.pixels; ++pixel) PopcountTile<1, kVectors>(a, pixel);
}

inline void Popcount(const CountArgs& a) {
  (a.outputs > 16 ? PopcountPixels<kPopcountVectors> : PopcountPixels<kPopcountVectors / 2>)(a);
}

inline constexpr PopcountKernel kPopcount = {.unit_bytes = 2, .block_outputs = 32, .count = Popcount};

template <int kPixels>
class ShuffleTile {
 public:
  BNNCONV_INLINE ShuffleTile(const CountArgs& a, int pixel) : a_(a), sums_(a.sums + pixel * a.sums_stride) {
    BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) inputs_[p] = a.band + a.pixel_offsets[pixel + p];
  }

  BNNCONV_INLINE void Run(const ShuffleSteps& steps) {
    const uint8_t* weights = a_.weights;
    int room = kTermsPerByte;
    for (int step = 0; step < steps.count; ++step) {
      const U8 bytes = Load<U8>(steps.selectors, 2 * step), bits = Load<U8>(steps.selectors, 2 * step + 1);
      for (int term = 0; term < a_.terms; ++term, --room, weights += kVectorBytes) {
        if (room == 0) {
          Flush();
          room = kTermsPerByte;
        }
        const ptrdiff_t offset = steps.window_offsets[step] + a_.term_offsets[term];
        const U8 w = Load<U8>(weights);
        BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
          counts_[p] += CountBits((Shuffle(LoadRepeated16(inputs_[p] + offset), bytes) & bits) ^ w);
        }
      }
    }
    Flush();
  }

 private:
  BNNCONV_INLINE void Flush() {
    const U16 bias = Splat<U16>(a_.bias);
    BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
      TakeCounts(WidenLow(counts_[p]), starts_, bias, sums_ + p * a_.sums_stride, 0);
      TakeCounts(WidenHigh(counts_[p]), starts_, bias, sums_ + p * a_.sums_stride, 1);
      counts_[p] = U8{};
    }
    starts_ = false;
  }

  U8 counts_[kPixels] = {};
  const CountArgs& a_;
  int16_t* sums_;
  const uint8_t* inputs_[kPixels];
  bool starts_ = true;
};

inline void CountShuffled(const CountArgs& arguments, const ShuffleSteps& steps) {
  constexpr int kPixels = kVectorRegisters / 4;
  const CountArgs a = arguments;
  int pixel = 0;
  for (; pixel + kPixels <= a.pixels; pixel += kPixels) ShuffleTile<kPixels>(a, pixel).Run(steps);
  for (; pixel < a.pixels; ++pixel) ShuffleTile<1>(a, pixel).Run(steps);
}

inline constexpr ShuffleKernel kShuffle = {kVectorBytes, CountShuffled};

}  // namespace bnnconv::micro::BNNCONV_SIMD

#endif  // KERNELS_MICRO_GENERIC_COUNTING_H_
