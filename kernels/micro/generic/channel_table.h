// Tables of partial sums. They come from the weights, their lanes are outputs, and the input indexes them.
#ifndef KERNELS_MICRO_GENERIC_CHANNEL_TABLE_H_
#define KERNELS_MICRO_GENERIC_CHANNEL_TABLE_H_

#include "kernels/micro/generic/common.h"

namespace bnnconv::micro::BNNCONV_SIMD {

inline constexpr int kChannelLanes = 2 * kVectorBytes;
inline constexpr int kChannelRunBytes = kRunTables * kTableEntries * kVectorBytes;

// The parity of each group of a run, in the group's lowest bit.
BNNCONV_INLINE U32 GroupParities(U32 run) {
  run ^= run >> 3;
  return (run ^ run >> 1 ^ run >> 2) & 0x01041041U;
}

inline void CompleteRuns(uint32_t* runs, const int32_t* planes, int words, size_t places, uint32_t* odd_groups) {
  constexpr int kPlaces = 16, kVectors = kPlaces / kLanesOf<U32>;
  for (int first = 0; first < words; first += kWordsPerExtraRun) {
    const int count = std::min(kWordsPerExtraRun, words - first);
    uint32_t* extra_runs = runs + planes[words + first / kWordsPerExtraRun];
    for (size_t at = 0; at < places; at += kPlaces) {
      U32 extra[kVectors] = {}, odd[kVectors] = {};
      for (int word = first + count - 1; word >= first; --word) {
        BNNCONV_UNROLL for (int v = 0; v < kVectors; ++v) {
          const U32 run = Load<U32>(runs + planes[word] + at, v);
          extra[v] = (extra[v] << 2) + (run >> kRunBits);
          odd[v] += GroupParities(run);
        }
      }
      BNNCONV_UNROLL for (int v = 0; v < kVectors; ++v) {
        odd[v] += GroupParities(extra[v]);
        odd[v] = (odd[v] & 0x3F03F03FU) + (odd[v] >> 6 & 0x3F03FU);
        odd[v] = (odd[v] + (odd[v] >> 12) + (odd[v] >> 24)) & 0xFFFU;
        if (first > 0) odd[v] += Load<U32>(odd_groups + at, v);
      }
      BNNCONV_UNROLL for (int v = 0; v < kVectors; ++v) Store(extra[v], extra_runs + at, v);
      BNNCONV_UNROLL for (int v = 0; v < kVectors; ++v) Store(odd[v], odd_groups + at, v);
    }
  }
}

// A bit of a table's group, in each nibble.
BNNCONV_INLINE U8 GroupBit(const uint8_t* planes, int table, int bit) {
  const U16 pairs = Load<U16>(planes, kRunTables + table / 2);
  return As<U8>((bit < 4 ? Load<U16>(planes, table) : table % 2 ? pairs >> 2 : pairs) >> bit % 4) & Splat<U8>(0x11);
}

template <bool kIsTernary>
BNNCONV_INLINE void BuildTable(const uint8_t* planes, int t, uint8_t* table) {
  const U8 one = Splat<U8>(0x11);
  U8 down[kGroupBits], set = {};
  BNNCONV_UNROLL for (int b = 0; b < kGroupBits; ++b) {
    const U8 bit = GroupBit(planes, t, b);
    const U8 other = kIsTernary ? GroupBit(planes + kPassRuns * kRunPlanes * kVectorBytes, t, b) : bit;
    down[b] = kIsTernary ? bit + other - one : bit;
    set += bit & other;
  }
  // Each entry is one step from the entry that lacks its lowest bit.
  U8 entry[kTableEntries];
  entry[0] = kIsTernary ? set : As<U8>(As<U16>(set + one) >> 1) & Splat<U8>(0x33);
  table = Opaque(table);
  Store(entry[0], table);
  BNNCONV_UNROLL for (int i = 1; i < kTableEntries; ++i) {
    const int rest = i & (i - 1), lowest = __builtin_ctz(i);
    entry[i] = !kIsTernary && __builtin_parity(rest) ? entry[rest] + (one - down[lowest]) : entry[rest] - down[lowest];
    Store(entry[i], table, i);
  }
}

template <bool kIsTernary>
void BuildChannelTables(const uint8_t* planes, int run_tables, uint8_t* tables) {
  for (int run = 0; run < kPassRuns; ++run, planes += kRunPlanes * kVectorBytes, tables += kChannelRunBytes) {
    _Pragma("GCC unroll 1") for (int t = 0; t < run_tables; ++t) {
      BuildTable<kIsTernary>(planes, t, tables + t * kTableEntries * kVectorBytes);
    }
  }
}

// Byte counts for two vectors of lanes. Masking the low nibbles out of each run would cost an instruction, so `both`
// adds whole bytes, modulo 256, and the low counts are what is left of it without the high ones.
struct NibbleCounts {
  U8 both, high;

  static BNNCONV_INLINE NibbleCounts Of(U8 run) { return {run, run >> 4}; }

  BNNCONV_INLINE void Add(U8 run) {
    both += run;
    high += run >> 4;
  }

  // Takes four times the counts off the sums in `low_lanes` and `high_lanes`.
  BNNCONV_INLINE void TakeFrom(U16* low_lanes, U16* high_lanes) const {
    TakeFourTimes(both - (high << 4), low_lanes);
    TakeFourTimes(high, high_lanes);
  }
};

// The entries that one word of input picks, which serve any run of the pass.
template <int kTables>
class Entries {
 public:
  BNNCONV_INLINE Entries(const uint8_t* tables, uint32_t word) {
    BNNCONV_UNROLL for (int t = 0; t < kTables; ++t) {
      entries_[t] = Opaque(tables + Opaque<size_t>(word >> t * kGroupBits & (kTableEntries - 1)) * kVectorBytes);
    }
  }

  BNNCONV_INLINE U8 Sum(int run, int first = 0, int end = kTables) const {
    U8 sum = {};
    BNNCONV_UNROLL for (int t = 0; t < kTables; ++t) {
      if (t >= first && t < end)
        sum += Load<U8>(entries_[t] + run * kChannelRunBytes + t * kTableEntries * kVectorBytes);
    }
    return sum;
  }

  // For ternary weights.
  BNNCONV_INLINE void AddInPairs(int run, NibbleCounts& counts) const {
    BNNCONV_UNROLL for (int t = 0; t < kTables; t += 2) counts.Add(Sum(run, t, t + 2));
  }

 private:
  const uint8_t* entries_[kTables];
};

BNNCONV_INLINE NibbleCounts LoadCounts(const uint8_t* from) { return {Load<U8>(from, 0), Load<U8>(from, 1)}; }

BNNCONV_INLINE void StoreCounts(NibbleCounts counts, uint8_t* to) {
  Store(counts.both, to, 0);
  Store(counts.high, to, 1);
}

template <bool kResumes>
BNNCONV_INLINE void CountRuns(U8 first, U8 second, U8 third, uint8_t* place) {
  NibbleCounts counts = NibbleCounts::Of(first);
  if constexpr (kResumes) {
    counts = LoadCounts(place);
    counts.Add(first);
  }
  counts.Add(second);
  counts.Add(third);
  StoreCounts(counts, place);
}

// A word is the last run of one pixel, the middle run of the next and the first of the one after, so its five
// addresses serve fifteen loads. After two words each sum is back in the register that it began in.
template <int kTables, bool kResumes>
void SlidingPass(const ChannelPass& arguments) {
  const ChannelPass pass = arguments;
  uint8_t* counts = pass.counts;
  U8 first = {}, second = {}, next_first = {};
  for (const uint32_t *word = pass.runs[0], *end = word + pass.places; word < end; word += 2) {
    const uint32_t words[] = {word[0], word[1]};
    BNNCONV_UNROLL for (int i = 0; i < 2; ++i, counts += kChannelLanes) {
      const Entries<kTables> entries(pass.tables, words[i]);
      const U8 third = entries.Sum(2), next_second = entries.Sum(1), later_first = entries.Sum(0);
      CountRuns<kResumes>(first, second, third, counts);
      first = next_first;
      second = next_second;
      next_first = later_first;
    }
  }
}

template <bool kResumes>
void PlainPass(const ChannelPass& arguments) {
  const ChannelPass pass = arguments;
  for (size_t at = 0; at < pass.places; ++at) {
    const auto sum = [&](int run) { return Entries<kRunTables>(pass.tables, pass.runs[run][at]).Sum(run); };
    CountRuns<kResumes>(sum(0), sum(1), sum(2), pass.counts + at * kChannelLanes);
  }
}

inline void LookUpChannels(const ChannelPass& pass) {
  if (!pass.slides) return pass.resumes ? PlainPass<true>(pass) : PlainPass<false>(pass);
  if (pass.resumes) return SlidingPass<kRunTables, true>(pass);
  constexpr void (*kPasses[])(const ChannelPass&) = {SlidingPass<1, false>, SlidingPass<2, false>,
                                                     SlidingPass<3, false>, SlidingPass<4, false>,
                                                     SlidingPass<5, false>};
  kPasses[pass.run_tables - 1](pass);
}

// A place's counts are begun two words early, and rotate through three sets of registers.
template <int kTables, bool kResumes>
void TernarySlidingPass(const ChannelPass& arguments) {
  const ChannelPass pass = arguments;
  NibbleCounts counts[kPassRuns] = {};
  uint8_t* place = pass.counts;
  for (const uint32_t *word = pass.runs[0], *end = word + pass.places; word < end; word += kPassRuns) {
    const uint32_t words[] = {word[0], word[1], word[2]};
    BNNCONV_UNROLL for (int i = 0; i < kPassRuns; ++i, place += kChannelLanes) {
      const Entries<kTables> entries(pass.tables, words[i]);
      counts[(i + 2) % kPassRuns] = kResumes ? LoadCounts(place + 2 * kChannelLanes) : NibbleCounts{};
      BNNCONV_UNROLL for (int run = 2; run >= 0; --run) entries.AddInPairs(run, counts[(i + 2 - run) % kPassRuns]);
      StoreCounts(counts[i], place);
    }
  }
}

template <bool kResumes>
void TernaryPlainPass(const ChannelPass& arguments) {
  const ChannelPass pass = arguments;
  for (size_t at = 0; at < pass.places; ++at) {
    NibbleCounts counts = kResumes ? LoadCounts(pass.counts + at * kChannelLanes) : NibbleCounts{};
    BNNCONV_UNROLL for (int run = 0; run < kPassRuns; ++run) {
      Entries<kRunTables>(pass.tables, pass.runs[run][at]).AddInPairs(run, counts);
    }
    StoreCounts(counts, pass.counts + at * kChannelLanes);
  }
}

inline void LookUpTernary(const ChannelPass& pass) {
  if (!pass.slides) return pass.resumes ? TernaryPlainPass<true>(pass) : TernaryPlainPass<false>(pass);
  if (pass.resumes) return TernarySlidingPass<kRunTables, true>(pass);
  constexpr void (*kPasses[])(const ChannelPass&) = {TernarySlidingPass<1, false>, TernarySlidingPass<2, false>,
                                                     TernarySlidingPass<3, false>, TernarySlidingPass<4, false>,
                                                     TernarySlidingPass<5, false>};
  kPasses[pass.run_tables - 1](pass);
}

template <int kPixels>
BNNCONV_INLINE void SumPixels(const ChannelSums& s, const U16 (&bias)[4], size_t place, int16_t* to) {
  U16 sums[kPixels][4];
  BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
    BNNCONV_UNROLL for (int i = 0; i < 4; ++i) sums[p][i] = bias[i] - Splat<U16>(s.parities[place + p]);
  }
  const uint8_t* counts = s.counts + place * kChannelLanes;
  int parts = s.parts;
  do {
    BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
      LoadCounts(counts + p * kChannelLanes).TakeFrom(sums[p], sums[p] + 2);
    }
    counts += s.part_bytes;
  } while (--parts > 0);
  BNNCONV_UNROLL for (int i = 0; i < 4 * kPixels; ++i) Store(sums[i / 4][i % 4], to, i);
}

inline void SumChannels(const ChannelSums& arguments) {
  const ChannelSums s = arguments;
  U16 bias[4];
  BNNCONV_UNROLL for (int i = 0; i < 4; ++i) bias[i] = Load<U16>(s.bias, i);
  int16_t* to = s.sums;
  for (int row = 0; row < s.rows; ++row) {
    size_t place = row * s.pitch;
    for (int pairs = s.columns / 2; pairs > 0; --pairs, place += 2, to += 2 * kChannelLanes) {
      SumPixels<2>(s, bias, place, to);
    }
    if (s.columns % 2 == 0) continue;
    SumPixels<1>(s, bias, place, to);
    to += kChannelLanes;
  }
}

inline constexpr ChannelTableKernel kChannelTable = {kChannelLanes,
                                                     CompleteRuns,
                                                     {BuildChannelTables<false>, LookUpChannels},
                                                     {BuildChannelTables<true>, LookUpTernary},
                                                     SumChannels};

}  // namespace bnnconv::micro::BNNCONV_SIMD

#endif  // KERNELS_MICRO_GENERIC_CHANNEL_TABLE_H_
