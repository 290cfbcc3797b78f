// The micro-kernels' contracts. Each instruction set fills in one `Isa`. docs/kernels.md explains the schemes.
//
// Include this before switching a file's target, so that the standard library is compiled for every CPU.
#ifndef KERNELS_MICRO_KERNELS_H_
#define KERNELS_MICRO_KERNELS_H_

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <type_traits>

#define BNNCONV_INLINE inline __attribute__((always_inline))
#define BNNCONV_UNROLL _Pragma("GCC unroll 64")

namespace bnnconv::micro {

// No kernel works on more channels at once. Per-channel constants are padded to a multiple of it.
inline constexpr int kMaxLanes = 64;

// The counting kernels skip the unused lanes of a block, this many at a time.
inline constexpr int kSkippedLanes = 16;

// ---- Maps: each value by the constants of its channel. ----

struct MapConstants {
  const void* thresholds;  // of the input's type
  const uint32_t* flip;
  const void* multiplier;  // these four are int16 for fixed point, and otherwise float
  const void* offset;
  const void* low;  // within [-255, 255] for fixed point, and [-128, 127] for rounded float
  const void* high;
  // If set, the float epilogue may clamp the sums to these, and leave out all four of its own bounds.
  const int16_t *lowest_sum, *highest_sum;
  int input_shift, fraction_bits;
  bool fits_bytes;               // `low` and `high` are int8, and no bound after a shortcut is narrower than that
  float output_min, output_max;  // used only after a shortcut; without one, `low` and `high` hold them
  int8_t plus_one, minus_one;    // unpacked int8
};

// The pointers are at `first_channel`, which is a multiple of 32, and strides count bytes. A map reads nothing past
// the end of the last row, and writes only the rows' own channels, or the whole words that hold them.
struct MapRows {
  const void* input;
  size_t input_stride;
  const void* shortcut;  // null, or laid out as the output
  void* output;
  size_t output_stride;
  int rows;
  int first_channel, channels;
};

// On armv7 a map that meets a subnormal float is run again, so its shortcut must still be there.
#ifdef __arm__
inline constexpr bool kMapsWorkInPlace = false;
#else
inline constexpr bool kMapsWorkInPlace = true;
#endif

using Map = void (*)(const MapConstants&, const MapRows&);

struct Maps {
  Map threshold_sums, threshold_int8, threshold_float;  // (x < threshold) xor flip, packed
  Map float_sums, rounded_sums, fixed_sums;             // the other epilogues
  Map rescale, quantize, dequantize, unpack_int8, unpack_float;
};

// Adds `plus[0] + plus[1] - minus[0] - minus[1] - minus[2]` to the sums of each pixel, modulo 2^16.
template <class Sum>
struct Correction {
  const Sum* plus[2];
  const Sum* minus[3];
  Sum* sums;
  size_t sums_stride;
  int pixels, outputs;  // every array has room for `outputs` rounded up to 32
};

// ---- Counting: XOR, count, add. ----

// Writes `bias - 2 * (bits that differ)` for one block of outputs, modulo 2^16, and may fill the whole block. What
// a pixel reads for a term is at `band + pixel_offsets[pixel] + term_offsets[term]`.
struct CountArgs {
  const uint8_t* band;
  const int32_t* pixel_offsets;
  int pixels;
  const int32_t* term_offsets;
  int terms;
  const uint8_t* weights;
  int outputs;
  int16_t bias;
  int16_t* sums;
  size_t sums_stride;
};

// A term is `unit_bytes` of input, which every output reads. Weights are [term][output of the block] units.
struct PopcountKernel {
  int unit_bytes;     // 2 or 4
  int block_outputs;  // divides kMaxLanes
  void (*count)(const CountArgs&);
};

// For groups. A term is a tap, and each step picks for every output one byte out of a window of 16.
struct ShuffleSteps {
  const int32_t* window_offsets;  // added to the term's
  const uint8_t* selectors;       // [step][which byte, then which of its bits][output of the block]
  int count;
};

// Weights are [step][term][output of the block] bytes, clear outside the selected bits.
struct ShuffleKernel {
  int block_outputs;  // divides kMaxLanes
  void (*count)(const CountArgs&, const ShuffleSteps&);
};

inline constexpr int kLanePlaces = 16;
inline constexpr int kMaxLaneWords = 16;

// A place is one word of the band. Its window's taps are shifted into words from below, `word_taps` to each. An
// output's bit is set if more bits differ than its limit. Takes kLanePlaces at a time.
struct PixelLaneArgs {
  const uint8_t* band;
  size_t places;
  const int32_t* tap_offsets;
  int taps, word_taps, channels;
  const uint32_t* constants;  // from the last output to the first: its words of weights, and its limit as an int32
  int outputs;
  uint32_t* bits;
};

// ---- Tables of partial sums. ----
//
// The input indexes the tables, and outputs lie along their lanes. For groups x and w of six bits, with p() the
// parity, popcount(x ^ w) = 2 * e + p(x) - p(w), where e = floor(|x| / 2) + ceil(|w| / 2) - |x & w|. Tables hold e,
// which is at most 3. So two lanes share a byte, and a run of five entries adds up before a nibble is full.

inline constexpr int kGroupBits = 6;
inline constexpr int kTableEntries = 1 << kGroupBits;
inline constexpr int kRunTables = 5;
inline constexpr int kRunBits = kRunTables * kGroupBits;
inline constexpr int kLargestEntry = 3;

// Ternary weights are the mean of two signs. Their tables hold how many of a group's products are -1, so only two
// entries add up in a nibble, and no parity is left over.
inline constexpr int kLargestTernaryEntry = kGroupBits;

// The weights of a run are eight planes of a nibble a lane. Plane t < 5 has bits 0-3 of group t, and plane
// 5 + t / 2 has bits 4-5, in its upper half if t is odd. Of n bytes, byte b has lane b, and lane n + b above it.
inline constexpr int kRunPlanes = 8;

// The top two bits of this many words make one more run.
inline constexpr int kWordsPerExtraRun = kRunBits / 2;

// A pass adds three runs to the byte counts of each place, with the tables of each run.
inline constexpr int kPassRuns = 3;

inline constexpr int kSparePlaces = 4;

// Place x reads each plane of runs at x. If the pass slides, it reads the first plane at x - 2, x - 1 and x instead,
// and the first two places get no meaningful counts. Runs and counts have room for kSparePlaces more.
struct ChannelPass {
  const uint8_t* tables;
  int run_tables;  // may be under five if the pass slides and starts afresh
  bool slides, resumes;
  const uint32_t* runs[kPassRuns];
  size_t places;
  uint8_t* counts;  // [place][lane]
};

// sums[row][column][lane] = bias[lane] - parities[place] - 4 * (the counts of all parts at that place)
struct ChannelSums {
  const uint8_t* counts;
  int parts;
  size_t part_bytes;
  const int16_t* parities;
  int rows, columns;
  size_t pitch;  // places from row to row
  const int16_t* bias;
  int16_t* sums;
};

struct TableLoops {
  // Turns [sign][run of the pass][plane][lanes / 2] into [run of the pass][table][entry][lanes / 2].
  void (*build)(const uint8_t* planes, int run_tables, uint8_t* tables);
  void (*look_up)(const ChannelPass&);
};

struct ChannelTableKernel {
  int lanes;  // divides kMaxLanes
  // Plane i is at `runs + planes[i]`. From the first `words`, writes the extra runs that follow them, and counts each
  // place's odd groups. Takes sixteen places at a time.
  void (*complete_runs)(uint32_t* runs, const int32_t* planes, int words, size_t places, uint32_t* odd_groups);
  TableLoops binary, ternary;
  void (*sum)(const ChannelSums&);
};

// ---- Instruction sets. ----

// Rough cycles on this CPU, cache misses included, by which each layer gets its scheme.
struct Costs {
  float popcount_term;    // one pixel, one block
  float popcount_block;   // starting and finishing that pixel's block
  float shuffle_term;     // one pixel, one block, one step
  float pixel_lane_word;  // one pixel, one output
  float sliding_pass;     // one pixel
  float plain_pass;       // one pixel
  float channel_build;    // one pass
  float ternary_pass;     // times either pass, with the sums that follow
  int table_tile_pixels;  // how many pixels should share one set of channel tables
};

// In half_count.h, real.h and register_table.h.
struct HalfCountKernel;
struct RealKernels;
struct RegisterTableKernel;

// A scheme whose kernel is left empty is not offered.
struct Isa {
  const char* name;
  Costs costs;
  Maps maps;
  const RealKernels& (*real)();
  void (*correct)(const Correction<int16_t>&);
  PopcountKernel popcount;
  ShuffleKernel shuffle;
  void (*pixel_lanes)(const PixelLaneArgs&);
  ChannelTableKernel channel_table;
  const RegisterTableKernel* register_table = nullptr;
  const HalfCountKernel* half_count = nullptr;
};

// Each is null if this CPU cannot run it.
const Isa* Portable();
const Isa* Neon();
const Isa* Avx2();
const Isa* Avx512();

}  // namespace bnnconv::micro

#endif  // KERNELS_MICRO_KERNELS_H_
