// Half counts in NEON. Lanes are outputs, of 32 bits each.
#ifndef KERNELS_MICRO_NEON_HALF_COUNT_H_
#define KERNELS_MICRO_NEON_HALF_COUNT_H_

#include "kernels/micro/generic/common.h"
#include "kernels/micro/half_count.h"

namespace bnnconv::micro::neon {

inline constexpr int kPairsPerByte = 255 / 8;

// A word in every lane, from where there are kCopies of it.
template <int kCopies>
BNNCONV_INLINE U8 LoadInputWord(const uint8_t* from) {
  if constexpr (kCopies == kLanesOf<U32>) return Load<U8>(from);
  return As<U8>(vld1q_dup_u32(reinterpret_cast<const uint32_t*>(Opaque(from))));
}

// Adds up each four bytes of `a`, and then of `b`.
BNNCONV_INLINE U16 AddFours(U8 a, U8 b) {
  const U16 low = AddPairs(a), high = AddPairs(b);
#ifdef __aarch64__
  return vpaddq_u16(low, high);
#else
  return vcombine_u16(vpadd_u16(vget_low_u16(low), vget_high_u16(low)),
                      vpadd_u16(vget_low_u16(high), vget_high_u16(high)));
#endif
}

inline constexpr int kPairVectors = 4;  // of outputs

// Counts 1 - e, for which a selection needs no complement. A load that repeats a word takes a turn of the vector unit,
// so a core with L1 to spare does better with a copy for each lane.
template <int kWordCopies>
struct PairCounter {
  static constexpr int kCopies = kWordCopies;

  template <int kPixels>
  static BNNCONV_INLINE void Count(const uint8_t* const (&inputs)[kPixels], const uint8_t* weights,
                                   const WordPair* pair, const WordPair* end, U8 (&counts)[kPixels][kPairVectors]) {
    do {
      const uint8_t* of_pair = Opaque(weights + pair->weights);
      U8 first[kPixels], odd[kPixels];
      BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
        first[p] = LoadInputWord<kCopies>(inputs[p] + pair->first);
        odd[p] = LoadInputWord<kCopies>(inputs[p] + pair->parity);
      }
      BNNCONV_UNROLL for (int v = 0; v < kPairVectors; ++v) {
        const U8 second = Load<U8>(of_pair, v), even = Load<U8>(of_pair, kPairVectors + v);
        BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) counts[p][v] +=
            CountBits(Select(first[p] ^ second, odd[p], even));
        // Or GCC starts on every vector at once, and spills.
        BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) asm volatile("" : "+w"(counts[p][v]));
      }
    } while (++pair != end);
  }
};

template <int kPixels>
BNNCONV_INLINE void CountOddGroups(const HalfCountArgs& a, const uint8_t* const (&inputs)[kPixels],
                                   HalfCountPixel* list) {
  U16 odd = {};
  for (const WordPair* pair = a.pairs; pair != a.pairs + a.pair_count; ++pair) {
    uint64_t words[2] = {};
    BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
      words[p / 2] |= uint64_t{LoadScalar<uint32_t>(inputs[p] + pair->parity)} << p % 2 * 32;
    }
    odd = vpadalq_u8(odd, CountBits(vcombine_u8(vcreate_u8(words[0]), vcreate_u8(words[1]))));
  }
  const U32 totals = vpaddlq_u16(odd);
  BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) list[p].odd_groups = static_cast<int16_t>(totals[p]);
}

template <class Counter, int kPixels>
BNNCONV_INLINE void HalfCountTile(const HalfCountArgs& a) {
  const uint8_t* inputs[kPixels];
  BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) inputs[p] = a.words + a.list[p].offset;
  if (a.counts_odd_groups) CountOddGroups(a, inputs, a.list);
  int first = 0;
  do {
    U8 counts[kPixels][kPairVectors] = {};
    const int pairs = std::min(kPairsPerByte, a.pair_count - first);
    Counter::Count(inputs, a.weights, a.pairs + first, a.pairs + first + pairs, counts);
    U16 sums[kPixels][2];
    int16_t* rows[kPixels];
    BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
      rows[p] = a.sums + a.list[p].row * kMaxLanes;
      BNNCONV_UNROLL for (int i = 0; i < 2; ++i) sums[p][i] = AddFours(counts[p][2 * i], counts[p][2 * i + 1]) << 2;
    }
    if (first == 0) {
      // Each pair has 32 groups, and 32 less their count is the sum of e.
      const U16 all = Splat<U16>(4 * 32 * a.pair_count),
                start[] = {Load<U16>(a.bias, 0) - all, Load<U16>(a.bias, 1) - all};
      BNNCONV_UNROLL for (int i = 0; i < 2 * kPixels; ++i) {
        sums[i / 2][i % 2] += start[i % 2] - Splat<U16>(2 * a.list[i / 2].odd_groups);
      }
    } else {
      BNNCONV_UNROLL for (int i = 0; i < 2 * kPixels; ++i) sums[i / 2][i % 2] += Load<U16>(rows[i / 2], i % 2);
    }
    BNNCONV_UNROLL for (int i = 0; i < 2 * kPixels; ++i) Store(sums[i / 2][i % 2], rows[i / 2], i % 2);
    first += pairs;
  } while (first < a.pair_count);
}

// A lone pixel would spend much of its time on loads, so five are taken as three and two.
template <class Counter, int kPixels>
__attribute__((noinline)) void CountHalves(const HalfCountArgs& arguments) {
  HalfCountArgs a = arguments;
  for (; a.pixels >= kPixels && (kPixels < 4 || a.pixels != 5); a.pixels -= kPixels, a.list += kPixels) {
    HalfCountTile<Counter, kPixels>(a);
  }
  if constexpr (kPixels > 1) {
    if (a.pixels > 0) CountHalves<Counter, kPixels - 1>(HalfCountArgs(a));
  }
}

template <int kCopies>
void InterleaveParities(const uint32_t* words, size_t count, uint32_t* interleaved) {
  for (size_t i = 0; i < count; i += kLanesOf<U32>) {
    const U32 first = Load<U32>(words + i), parity = first ^ Load<U32>(words + i + 1);
    uint32_t* to = interleaved + 2 * kCopies * i;
    if constexpr (kCopies == 1) {
      vst2q_u32(to, (uint32x4x2_t{{first, parity}}));
    } else {
      BNNCONV_UNROLL for (int v = 0; v < 2 * kCopies; ++v) Store(Splat<U32>((v % 2 ? parity : first)[v / 2]), to, v);
    }
  }
}

template <class Counter>
constexpr HalfCountKernel HalfCountWith(float pair_cycles, float block_cycles) {
  return {kPairVectors * kLanesOf<U32>,
          Counter::kCopies,
          pair_cycles,
          block_cycles,
          InterleaveParities<Counter::kCopies>,
          CountHalves<Counter, kVectorRegisters / 8>};
}

}  // namespace bnnconv::micro::neon

#endif  // KERNELS_MICRO_NEON_HALF_COUNT_H_
