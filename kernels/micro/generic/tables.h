// What the two table schemes share: building tables, and adding up runs of their entries.
#ifndef KERNELS_MICRO_GENERIC_TABLES_H_
#define KERNELS_MICRO_GENERIC_TABLES_H_

#include "kernels/micro/generic/common.h"

namespace bnnconv::micro::BNNCONV_SIMD {

// Builds one vector of each of a table's entries, from bits 0-3 and bits 4-5 of its lanes.
template <int kEntryBytes>
BNNCONV_INLINE void BuildColumn(U8 low_bits, U8 high_bits, uint8_t* column) {
  const U8 one = Splat<U8>(0x11);
  U8 bit[kGroupBits], set = one;
  BNNCONV_UNROLL for (int b = 0; b < kGroupBits; ++b) {
    bit[b] = As<U8>(As<U16>(b < 4 ? low_bits : high_bits) >> b % 4) & one;
    set += bit[b];
  }
  // Each entry is one step from the entry that lacks its lowest bit.
  U8 entry[kTableEntries];
  entry[0] = As<U8>(As<U16>(set) >> 1) & Splat<U8>(0x33);
  column = Opaque(column);
  Store(entry[0], column);
  BNNCONV_UNROLL for (int i = 1; i < kTableEntries; ++i) {
    const int rest = i & (i - 1), lowest = __builtin_ctz(i);
    entry[i] = __builtin_parity(rest) ? entry[rest] + (one - bit[lowest]) : entry[rest] - bit[lowest];
    Store(entry[i], column + i * kEntryBytes);
  }
}

template <int kEntryBytes>
void BuildRunTables(const uint8_t* planes, int run_tables, uint8_t* tables) {
  for (int table = 0; table < run_tables; ++table, tables += kTableEntries * kEntryBytes) {
    _Pragma("GCC unroll 1") for (int v = 0; v < kEntryBytes / kVectorBytes; ++v) {
      const U16 pairs = Load<U16>(planes + (kRunTables + table / 2) * kEntryBytes, v);
      BuildColumn<kEntryBytes>(Load<U8>(planes + table * kEntryBytes, v), As<U8>(table % 2 ? pairs >> 2 : pairs),
                               tables + v * kVectorBytes);
    }
  }
}

// Where a run's group points in the first of its tables.
template <int kEntryBytes>
BNNCONV_INLINE const uint8_t* EntryOf(const uint8_t* tables, uint32_t run, int group) {
  return Opaque(tables + Opaque<size_t>(run >> group * kGroupBits & (kTableEntries - 1)) * kEntryBytes);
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

}  // namespace bnnconv::micro::BNNCONV_SIMD

#endif  // KERNELS_MICRO_GENERIC_TABLES_H_
