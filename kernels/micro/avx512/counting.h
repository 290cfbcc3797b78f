// The schemes that count bits. Lanes are outputs.
#ifndef KERNELS_MICRO_AVX512_COUNTING_H_
#define KERNELS_MICRO_AVX512_COUNTING_H_

#include <immintrin.h>

#include "kernels/micro/half_count.h"

namespace bnnconv::micro::avx512 {

inline constexpr int kWordLanes = 16;

// Half counts take the large layers, which leaves popcount the groups, so its block is small.
inline constexpr int kPopcountLanes = 2 * kWordLanes;

BNNCONV_INLINE __m512i Broadcast(const uint8_t* from) {
  int32_t word = 0;
  std::memcpy(&word, from, sizeof word);
  return _mm512_set1_epi32(word);
}

template <bool kStarts = false>
BNNCONV_INLINE void AddCount(__m512i bits, __m512i& counts) {
  counts = kStarts ? _mm512_popcnt_epi32(bits) : _mm512_add_epi32(counts, _mm512_popcnt_epi32(bits));
  asm volatile("" : "+v"(counts));  // or GCC copies every count to another register, each time round the loop
}

// Stores `start[i] - (counts << kShift)` as the i-th 32 sums.
template <int kShift, int kVectors>
BNNCONV_INLINE void StoreSums(const __m512i (&counts)[kVectors], const __m512i* start, int16_t* sums) {
  const __m512i in_order = _mm512_setr_epi64(0, 2, 4, 6, 1, 3, 5, 7);
  BNNCONV_UNROLL for (int v = 0; v < kVectors; v += 2) {
    const __m512i packed = _mm512_packus_epi32(counts[v], counts[v + 1 < kVectors ? v + 1 : v]);
    const __m512i narrow = _mm512_permutexvar_epi64(in_order, packed);
    _mm512_storeu_si512(sums + v * kWordLanes, _mm512_sub_epi16(start[v / 2], _mm512_slli_epi16(narrow, kShift)));
  }
}

struct PopcountTile {
  template <int kPixels, int kVectors>
  static BNNCONV_INLINE void Run(const CountArgs& a, int pixel) {
    const uint8_t* inputs[kPixels];
    __m512i counts[kPixels][kVectors];
    BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
      inputs[p] = a.band + a.pixel_offsets[pixel + p];
      BNNCONV_UNROLL for (int v = 0; v < kVectors; ++v) counts[p][v] = _mm512_setzero_si512();
    }
    const uint8_t* weights = a.weights;
    const int32_t* offset = a.term_offsets;
    do {
      __m512i w[kVectors];
      BNNCONV_UNROLL for (int v = 0; v < kVectors; ++v) w[v] = _mm512_loadu_si512(weights + v * sizeof(__m512i));
      BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
        const __m512i x = Broadcast(inputs[p] + *offset);
        BNNCONV_UNROLL for (int v = 0; v < kVectors; ++v) AddCount(x ^ w[v], counts[p][v]);
      }
      weights += kPopcountLanes * sizeof(uint32_t);
    } while (++offset != a.term_offsets + a.terms);
    const __m512i bias = _mm512_set1_epi16(a.bias);
    BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p)
        StoreSums<1>(counts[p], &bias, a.sums + (pixel + p) * a.sums_stride);
  }
};

template <bool kCountsOddGroups>
struct HalfCountTile {
  template <bool kStarts, int kPixels, int kVectors>
  static BNNCONV_INLINE void AddPair(WordPair at, const uint8_t* block, const uint8_t* const* inputs, int* odd_groups,
                                     __m512i (&counts)[kPixels][kVectors]) {
    constexpr int kHalfOfDifferences = 0x35;  // of a, b and c: not b where a is set, and elsewhere not c
    const auto* weights = reinterpret_cast<const uint32_t*>(block + at.weights);
    __m512i w[kVectors], w_parity[kVectors];
    BNNCONV_UNROLL for (int v = 0; v < kVectors; ++v) {
      w[v] = _mm512_loadu_si512(weights + v * kWordLanes);
      w_parity[v] = _mm512_loadu_si512(weights + kMaxLanes + v * kWordLanes);
    }
    BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
      const __m512i x = Broadcast(inputs[p] + at.first), x_parity = Broadcast(inputs[p] + at.parity);
      BNNCONV_UNROLL for (int v = 0; v < kVectors; ++v) {
        AddCount<kStarts>(_mm512_ternarylogic_epi32(x ^ w[v], x_parity, w_parity[v], kHalfOfDifferences), counts[p][v]);
      }
      // The scalar units are idle. A second load is cheaper than moving the word between them and the vectors.
      const auto* parity = reinterpret_cast<const volatile uint32_t*>(inputs[p] + at.parity);
      if (kCountsOddGroups) odd_groups[p] += __builtin_popcount(*parity);
    }
  }

  template <int kPixels, int kVectors>
  static BNNCONV_INLINE void Run(const HalfCountArgs& a, int pixel) {
    const uint8_t* inputs[kPixels];
    int odd_groups[kPixels];
    BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
      inputs[p] = a.words + a.list[pixel + p].offset;
      odd_groups[p] = kCountsOddGroups ? 0 : a.list[pixel + p].odd_groups;
    }
    __m512i counts[kPixels][kVectors];
    AddPair<true>(*a.pairs, a.weights, inputs, odd_groups, counts);
    for (const WordPair* pair = a.pairs + 1; pair != a.pairs + a.pair_count; ++pair) {
      AddPair<false>(*pair, a.weights, inputs, odd_groups, counts);
    }
    BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
      if (kCountsOddGroups) a.list[pixel + p].odd_groups = static_cast<int16_t>(odd_groups[p]);
      const __m512i odd = _mm512_set1_epi16(static_cast<int16_t>(2 * odd_groups[p]));
      const __m512i start[] = {_mm512_sub_epi16(_mm512_loadu_si512(a.bias), odd),
                               _mm512_sub_epi16(_mm512_loadu_si512(a.bias + 2 * kWordLanes), odd)};
      StoreSums<2>(counts[p], start, a.sums + a.list[pixel + p].row * kMaxLanes);
    }
  }
};

// A lone pixel would wait for its weights, so the tiles are as even as they can be.
template <class Tile, int kVectors, class Args>
void CountPixels(const Args& arguments) {
  const Args a = arguments;
  int pixel = 0;
  for (int left = a.pixels; left >= 4 && left != 5 && left != 6 && left != 9; left -= 4, pixel += 4) {
    Tile::template Run<4, kVectors>(a, pixel);
  }
  for (; pixel + 3 <= a.pixels; pixel += 3) Tile::template Run<3, kVectors>(a, pixel);
  if (a.pixels - pixel == 2) Tile::template Run<2, kVectors>(a, pixel);
  if (a.pixels - pixel == 1) Tile::template Run<1, kVectors>(a, pixel);
}

inline void Popcount(const CountArgs& a) {
  a.outputs > kWordLanes ? CountPixels<PopcountTile, 2>(a) : CountPixels<PopcountTile, 1>(a);
}

template <class Tile>
void CountHalvesWith(const HalfCountArgs& a) {
  static constexpr void (*kByVectors[])(const HalfCountArgs&) = {CountPixels<Tile, 1>, CountPixels<Tile, 2>,
                                                                 CountPixels<Tile, 3>, CountPixels<Tile, 4>};
  kByVectors[(a.outputs - 1) / kWordLanes](a);
}

inline void CountHalves(const HalfCountArgs& a) {
  a.counts_odd_groups ? CountHalvesWith<HalfCountTile<true>>(a) : CountHalvesWith<HalfCountTile<false>>(a);
}

inline void InterleaveParities(const uint32_t* __restrict words, size_t count, uint32_t* __restrict interleaved) {
  for (size_t i = 0; i < count; ++i) {
    interleaved[2 * i] = words[i];
    interleaved[2 * i + 1] = words[i] ^ words[i + 1];
  }
}

inline constexpr PopcountKernel kPopcount = {sizeof(uint32_t), kPopcountLanes, Popcount};
inline constexpr HalfCountKernel kHalfCount = {
    .block_outputs = kMaxLanes,
    .copies = 1,
    .pair_cycles = 8.5F,
    .block_cycles = 8,
    .interleave = InterleaveParities,
    .count = CountHalves,
};

}  // namespace bnnconv::micro::avx512

#endif  // KERNELS_MICRO_AVX512_COUNTING_H_
