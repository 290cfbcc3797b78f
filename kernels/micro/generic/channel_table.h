// The table scheme whose lanes are outputs: tables come from the weights, and the input indexes them.
#ifndef KERNELS_MICRO_GENERIC_CHANNEL_TABLE_H_
#define KERNELS_MICRO_GENERIC_CHANNEL_TABLE_H_

#include "kernels/micro/generic/tables.h"

namespace bnnconv::micro::BNNCONV_SIMD {

inline constexpr int kChannelLanes = 2 * kVectorBytes;
inline constexpr int kChannelTableBytes = kTableEntries * kVectorBytes;

// The parity of each group of a run, in the group's lowest bit.
BNNCONV_INLINE U32 GroupParities(U32 run) {
  run ^= run >> 3;
  return (run ^ run >> 1 ^ run >> 2) & 0x01041041U;
}

inline void CompleteRuns(uint32_t* runs, int words, size_t plane, uint32_t* odd_groups) {
  for (int first = 0; first < words; first += kWordsPerExtraRun) {
    const int count = std::min(kWordsPerExtraRun, words - first);
    uint32_t* extra_runs = runs + (words + first / kWordsPerExtraRun) * plane;
    for (size_t at = 0; at < plane; at += kLanesOf<U32>) {
      U32 extra = {}, odd = {};
      for (int word = first + count - 1; word >= first; --word) {
        const U32 run = Load<U32>(runs + word * plane + at);
        extra = extra << 2 | run >> kRunBits;
        odd += GroupParities(run);
      }
      Store(extra, extra_runs + at);
      odd += GroupParities(extra);
      odd = (odd & 0x3F03F03FU) + (odd >> 6 & 0x3F03FU);
      odd = (odd + (odd >> 12) + (odd >> 24)) & 0xFFFU;
      Store(first == 0 ? odd : odd + Load<U32>(odd_groups + at), odd_groups + at);
    }
  }
}

inline void BuildChannelTables(const uint8_t* planes, int run_tables, uint8_t* tables) {
  for (int run = 0; run < kPassRuns; ++run) {
    BuildRunTables<kVectorBytes>(planes + run * kRunPlanes * kVectorBytes, run_tables,
                                 tables + run * kRunTables * kChannelTableBytes);
  }
}

// The entries that one word of input picks, which serve any run of the pass.
template <int kTables>
class Entries {
 public:
  BNNCONV_INLINE Entries(const uint8_t* tables, uint32_t word) {
    BNNCONV_UNROLL for (int t = 0; t < kTables; ++t) entries_[t] = EntryOf<kVectorBytes>(tables, word, t);
  }

  BNNCONV_INLINE U8 Sum(int run) const {
    U8 sum = {};
    BNNCONV_UNROLL for (int t = 0; t < kTables; ++t) {
      sum += Load<U8>(entries_[t] + (run * kRunTables + t) * kChannelTableBytes);
    }
    return sum;
  }

 private:
  const uint8_t* entries_[kTables];
};

// Adds the runs of one pixel after another to their counts or sums.
template <bool kResumes, PassOutput kOutput>
class PixelWriter {
 public:
  BNNCONV_INLINE explicit PixelWriter(const ChannelPass& pass) : counts_(pass.counts), sums_(pass.sums) {
    if constexpr (kOutput == PassOutput::kFirstSums) {
      BNNCONV_UNROLL for (int i = 0; i < 4; ++i) bias_[i] = Load<U16>(pass.bias, i);
    }
  }

  BNNCONV_INLINE void Write(U8 first, U8 second, U8 third, const int16_t* parity) {
    NibbleCounts counts = NibbleCounts::Of(first);
    if constexpr (kResumes) {
      counts = {Load<U8>(counts_, 0), Load<U8>(counts_, 1)};
      counts.Add(first);
    }
    counts.Add(second);
    counts.Add(third);
    if constexpr (kOutput == PassOutput::kBytes) {
      Store(counts.both, counts_, 0);
      Store(counts.high, counts_, 1);
    } else {
      U16 sums[4];
      BNNCONV_UNROLL for (int i = 0; i < 4; ++i) {
        sums[i] = kOutput == PassOutput::kFirstSums ? bias_[i] - Splat<U16>(*parity) : Load<U16>(sums_, i);
      }
      counts.TakeFrom(sums, sums + 2);
      BNNCONV_UNROLL for (int i = 0; i < 4; ++i) Store(sums[i], sums_, i);
    }
    counts_ += kChannelLanes;
    sums_ += kChannelLanes;
  }

 private:
  uint8_t* counts_;
  int16_t* sums_;
  U16 bias_[4] = {};
};

// A word is the last run of one pixel, the middle run of the next and the first of the one after, so its five
// addresses serve fifteen loads.
template <int kTables, bool kResumes, PassOutput kOutput>
void SlidingPass(const ChannelPass& arguments) {
  const ChannelPass pass = arguments;
  PixelWriter<kResumes, kOutput> writer(pass);
  for (int row = 0; row < pass.rows; ++row) {
    const uint32_t* word = pass.runs + row * pass.pitch;
    const uint32_t* const last_first_word = word + pass.columns;
    const int16_t* parity = pass.parities + row * pass.pitch;
    U8 first = Entries<kTables>(pass.tables, *word++).Sum(0);
    const Entries<kTables> middle(pass.tables, *word++);
    U8 second = middle.Sum(1);
    if (pass.columns > 1) {
      U8 next_first = middle.Sum(0);
      _Pragma("GCC unroll 2") while (word != last_first_word) {
        const Entries<kTables> entries(pass.tables, *word++);
        const U8 third = entries.Sum(2), next_second = entries.Sum(1), later_first = entries.Sum(0);
        writer.Write(first, second, third, parity++);
        first = next_first;
        second = next_second;
        next_first = later_first;
      }
      const Entries<kTables> entries(pass.tables, *word++);
      const U8 third = entries.Sum(2), next_second = entries.Sum(1);
      writer.Write(first, second, third, parity++);
      first = next_first;
      second = next_second;
    }
    writer.Write(first, second, Entries<kTables>(pass.tables, *word).Sum(2), parity);
  }
}

template <bool kResumes, PassOutput kOutput>
void PlainPass(const ChannelPass& arguments) {
  const ChannelPass pass = arguments;
  PixelWriter<kResumes, kOutput> writer(pass);
  for (int row = 0; row < pass.rows; ++row) {
    for (size_t at = row * pass.pitch, end = at + pass.columns; at < end; ++at) {
      U8 sums[kPassRuns];
      BNNCONV_UNROLL for (int run = 0; run < kPassRuns; ++run) {
        sums[run] = Entries<kRunTables>(pass.tables, pass.runs[run * pass.plane + at]).Sum(run);
      }
      writer.Write(sums[0], sums[1], sums[2], pass.parities + at);
    }
  }
}

template <bool kResumes, PassOutput kOutput>
BNNCONV_INLINE void FullPass(const ChannelPass& pass) {
  (pass.slides ? SlidingPass<kRunTables, kResumes, kOutput> : PlainPass<kResumes, kOutput>)(pass);
}

template <PassOutput kOutput>
BNNCONV_INLINE void FullPass(const ChannelPass& pass) {
  pass.resumes ? FullPass<true, kOutput>(pass) : FullPass<false, kOutput>(pass);
}

inline void LookUpChannels(const ChannelPass& pass) {
  constexpr PassOutput kBytes = PassOutput::kBytes;
  if (pass.run_tables == 1) return SlidingPass<1, false, kBytes>(pass);
  if (pass.run_tables == 2) return SlidingPass<2, false, kBytes>(pass);
  if (pass.run_tables == 3) return SlidingPass<3, false, kBytes>(pass);
  if (pass.run_tables == 4) return SlidingPass<4, false, kBytes>(pass);
  if (pass.output == kBytes) return FullPass<kBytes>(pass);
  if (pass.output == PassOutput::kFirstSums) return FullPass<PassOutput::kFirstSums>(pass);
  FullPass<PassOutput::kSums>(pass);
}

inline constexpr ChannelTableKernel kChannelTable = {kChannelLanes, CompleteRuns, BuildChannelTables, LookUpChannels};

}  // namespace bnnconv::micro::BNNCONV_SIMD

#endif  // KERNELS_MICRO_GENERIC_CHANNEL_TABLE_H_
