// Runs of five six-bit groups, which both table schemes are made of. See kernels/micro/kernels.h.
#ifndef KERNELS_OPS_CONV_RUNS_H_
#define KERNELS_OPS_CONV_RUNS_H_

#include <cstdint>

#include "kernels/micro/kernels.h"

namespace bnnconv {

// How many groups have an odd number of bits set.
constexpr int OddGroups(uint32_t run) {
  constexpr uint32_t kLowestOfEach = 0x01041041;
  run ^= run >> 3;
  return static_cast<int>(((run ^ run >> 1 ^ run >> 2) & kLowestOfEach) * uint64_t{kLowestOfEach} >> 24 & 7);
}

// Lays the runs of 2 * `bytes` lanes out as planes of `bytes` each.
inline void SpreadRuns(const uint32_t* __restrict runs, int bytes, uint8_t* __restrict planes) {
  const auto spread = [&](int plane, auto nibble) {
    for (int b = 0; b < bytes; ++b) {
      planes[plane * bytes + b] = static_cast<uint8_t>(nibble(runs[b]) | nibble(runs[bytes + b]) << 4);
    }
  };
  for (int table = 0; table < micro::kRunTables; ++table) {
    const int shift = table * micro::kGroupBits;
    spread(table, [&](uint32_t run) { return run >> shift & 15; });
    if (table % 2) continue;
    spread(micro::kRunTables + table / 2,
           [&](uint32_t run) { return (run >> shift >> 4 & 3) | (run >> shift >> 8 & 12); });
  }
}

}  // namespace bnnconv

#endif  // KERNELS_OPS_CONV_RUNS_H_
