// The scheme for groups, with a byte for each of 64 outputs.
#ifndef KERNELS_MICRO_AVX512_SHUFFLE_H_
#define KERNELS_MICRO_AVX512_SHUFFLE_H_

#include <immintrin.h>

#include "kernels/micro/kernels.h"

namespace bnnconv::micro::avx512 {

// Adds up to 31 terms of one step to the counts of some pixels.
template <int kPixels>
BNNCONV_INLINE void AddShuffledTerms(const uint8_t* const (&windows)[kPixels], const uint8_t* selectors,
                                     const int32_t* offsets, int terms, const uint8_t* weights,
                                     __m512i (&counts)[kPixels]) {
  constexpr int kAndThenXor = 0x6A;
  const __m512i bytes = _mm512_loadu_si512(selectors), bits = _mm512_loadu_si512(selectors + kMaxLanes);
  for (int term = 0; term < terms; ++term) {
    const __m512i w = _mm512_loadu_si512(weights + term * kMaxLanes);
    BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
      const __m512i window = _mm512_broadcast_i32x4(_mm_loadu_epi8(windows[p] + offsets[term]));
      const __m512i differences = _mm512_ternarylogic_epi32(_mm512_shuffle_epi8(window, bytes), bits, w, kAndThenXor);
      counts[p] = _mm512_add_epi8(counts[p], _mm512_popcnt_epi8(differences));
    }
  }
}

template <int kPixels>
BNNCONV_INLINE void CountShuffledTile(const CountArgs& a, const ShuffleSteps& steps, int pixel) {
  constexpr int kTermsPerByte = 255 / 8;
  __m512i totals[kPixels][2];
  BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) totals[p][0] = totals[p][1] = _mm512_setzero_si512();
  for (int step = 0; step < steps.count; ++step) {
    const uint8_t* windows[kPixels];
    BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
      windows[p] = a.band + a.pixel_offsets[pixel + p] + steps.window_offsets[step];
    }
    for (int term = 0; term < a.terms; term += kTermsPerByte) {
      __m512i counts[kPixels];
      BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) counts[p] = _mm512_setzero_si512();
      AddShuffledTerms(windows, steps.selectors + step * 2 * kMaxLanes, a.term_offsets + term,
                       std::min(kTermsPerByte, a.terms - term),
                       a.weights + (static_cast<size_t>(step) * a.terms + term) * kMaxLanes, counts);
      BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
        totals[p][0] = _mm512_add_epi16(totals[p][0], _mm512_cvtepu8_epi16(_mm512_castsi512_si256(counts[p])));
        totals[p][1] = _mm512_add_epi16(totals[p][1], _mm512_cvtepu8_epi16(_mm512_extracti64x4_epi64(counts[p], 1)));
      }
    }
  }
  BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
    BNNCONV_UNROLL for (int half = 0; half < 2; ++half) {
      _mm512_storeu_si512(a.sums + (pixel + p) * a.sums_stride + half * kMaxLanes / 2,
                          _mm512_sub_epi16(_mm512_set1_epi16(a.bias), _mm512_slli_epi16(totals[p][half], 1)));
    }
  }
}

inline void CountShuffled(const CountArgs& arguments, const ShuffleSteps& steps) {
  constexpr int kPixels = 4;
  const CountArgs a = arguments;
  int pixel = 0;
  for (; pixel + kPixels <= a.pixels; pixel += kPixels) CountShuffledTile<kPixels>(a, steps, pixel);
  for (; pixel < a.pixels; ++pixel) CountShuffledTile<1>(a, steps, pixel);
}

inline constexpr ShuffleKernel kShuffle = {kMaxLanes, CountShuffled};

}  // namespace bnnconv::micro::avx512

#endif  // KERNELS_MICRO_AVX512_SHUFFLE_H_
