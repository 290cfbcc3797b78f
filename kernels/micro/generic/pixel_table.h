// The table scheme whose lanes are pixels: tables come from the input, and the weights index them.
#ifndef KERNELS_MICRO_GENERIC_PIXEL_TABLE_H_
#define KERNELS_MICRO_GENERIC_PIXEL_TABLE_H_

#include "kernels/micro/generic/tables.h"

namespace bnnconv::micro::BNNCONV_SIMD {

inline constexpr int kWindowVectors = kPatchWindowBytes / kVectorBytes;

template <int kTables>
BNNCONV_INLINE void AddWindows(const uint8_t* tables, uint32_t run, NibbleCounts (&counts)[kWindowVectors]) {
  U8 sums[kWindowVectors] = {};
  BNNCONV_UNROLL for (int t = 0; t < kTables; ++t) {
    const uint8_t* window = EntryOf<kPatchEntryBytes>(tables, run, t) + t * kTableEntries * kPatchEntryBytes;
    BNNCONV_UNROLL for (int v = 0; v < kWindowVectors; ++v) sums[v] += Load<U8>(window, v);
  }
  BNNCONV_UNROLL for (int v = 0; v < kWindowVectors; ++v) counts[v].Add(sums[v]);
}

using PairCounts = NibbleCounts[2][kWindowVectors];

// Counts every tap of two outputs.
template <int kTables>
BNNCONV_INLINE void CountTaps(const PixelPass& pass, const uint32_t* runs, PairCounts& counts) {
  for (int tap = 0; tap < pass.taps; ++tap, runs += 2) {
    const uint8_t* tables = Opaque(pass.tables + pass.window_offsets[tap]);
    AddWindows<kTables>(tables, runs[0], counts[0]);
    AddWindows<kTables>(tables, runs[1], counts[1]);
  }
}

template <void (*kCountTaps)(const PixelPass&, const uint32_t*, PairCounts&)>
void PixelPassWith(const PixelPass& arguments) {
  const PixelPass pass = arguments;
  int16_t* to = pass.sums;
  for (int output = 0; output < pass.outputs; output += 2) {
    PairCounts counts = {};
    kCountTaps(pass, pass.runs + output * pass.taps, counts);
    BNNCONV_UNROLL for (int o = 0; o < 2; ++o, to += kPatchLanes) {
      const int16_t* from = pass.start ? pass.start : to;
      U16 sums[4 * kWindowVectors];
      BNNCONV_UNROLL for (int i = 0; i < 4 * kWindowVectors; ++i) sums[i] = Load<U16>(from, i);
      BNNCONV_UNROLL for (int v = 0; v < kWindowVectors; ++v) {
        counts[o][v].TakeFrom(sums + 2 * v, sums + 2 * (kWindowVectors + v));
      }
      BNNCONV_UNROLL for (int i = 0; i < 4 * kWindowVectors; ++i) Store(sums[i], to, i);
    }
  }
}

inline void LookUpPixels(const PixelPass& pass) {
  constexpr void (*kPasses[])(const PixelPass&) = {PixelPassWith<CountTaps<1>>, PixelPassWith<CountTaps<2>>,
                                                   PixelPassWith<CountTaps<3>>, PixelPassWith<CountTaps<4>>,
                                                   PixelPassWith<CountTaps<5>>};
  kPasses[pass.run_tables - 1](pass);
}

// Three rounds of interleaving transpose the 8x8 block in each 16 bytes of eight vectors.
inline void TransposeSums(const int16_t* sums, int outputs, const int16_t* bias, int16_t* transposed) {
  for (int output = 0; output < outputs; output += 8) {
    const U16 add = As<U16>(LoadRepeated16(reinterpret_cast<const uint8_t*>(bias + output)));
    for (int lane = 0; lane < kPatchLanes; lane += kLanesOf<U16>) {
      U16 rows[8];
      BNNCONV_UNROLL for (int i = 0; i < 8; ++i) rows[i] = Load<U16>(sums + (output + i) * kPatchLanes + lane);
      BNNCONV_UNROLL for (int round = 0; round < 3; ++round) {
        U16 mixed[8];
        BNNCONV_UNROLL for (int i = 0; i < 4; ++i) Interleave(rows[i], rows[i + 4], mixed + 2 * i);
        BNNCONV_UNROLL for (int i = 0; i < 8; ++i) rows[i] = mixed[i];
      }
      BNNCONV_UNROLL for (int i = 0; i < 8; ++i) {
        StoreEach16(rows[i] + add, transposed + (lane + i) * kMaxLanes + output, 8 * kMaxLanes);
      }
    }
  }
}

inline constexpr PixelTableKernel kPixelTable = {BuildRunTables<kPatchEntryBytes>, LookUpPixels, TransposeSums};

}  // namespace bnnconv::micro::BNNCONV_SIMD

#endif  // KERNELS_MICRO_GENERIC_PIXEL_TABLE_H_
