// The contracts of the two schemes that only x86 has. Both count half of the bits that differ, as the tables of
// kernels.h do: with p() the parity, popcount(x ^ w) = 2 * e + p(x) - p(w), and the parities are added up apart.
#ifndef KERNELS_MICRO_X86_H_
#define KERNELS_MICRO_X86_H_

#include "kernels/micro/kernels.h"

namespace bnnconv::micro {

// ---- Half counts. ----
//
// For groups of two bits, e is one bit: x ^ w of the first if the parities agree, and otherwise p(w). So two words
// take four instructions, where XOR, count and add take six.

// Offsets in bytes: from the pixel to the first of two words and to the XOR of both, and from the block to weights.
struct WordPair {
  int32_t first, parity, weights;
};

struct HalfCountPixel {
  int32_t offset;  // in bytes, of its words
  int16_t row;     // of its sums
  int16_t odd_groups;
};

// Writes `bias - 2 * odd_groups - 4 * (sum of e)` for one block of outputs, and may fill the whole block.
struct HalfCountArgs {
  const uint8_t* words;  // as `interleave` leaves them
  HalfCountPixel* list;
  int pixels;
  bool counts_odd_groups;  // if not, they are there from an earlier block
  const WordPair* pairs;
  int pair_count;
  const uint8_t* weights;  // a pair's are [first word, then XOR of both][kMaxLanes]
  int outputs;
  const int16_t* bias;
  int16_t* sums;  // [row][kMaxLanes]
};

struct HalfCountKernel {
  float pair_cycles, block_cycles;  // one pixel, one block
  // Follows each word with its XOR with the next, of which there must be one.
  void (*interleave)(const uint32_t* words, size_t count, uint32_t* interleaved);
  void (*count)(const HalfCountArgs&);
};

// ---- Tables in registers. ----
//
// A step is four bits of input, for which e is at most 2. Its table has e for each four bits of weights, and for two
// pixels, one in each nibble. So one shuffle and one addition make 256 products, and all 256 tables are constants.

inline constexpr int kStepBits = 4;
inline constexpr int kStepsPerNibble = 15 / 2;
inline constexpr int kStepsPerByte = 255 / 2 / kStepsPerNibble * kStepsPerNibble;

// A step's weights are 32 bytes. The low nibbles are outputs 0, 16, 1, 17 and so on, and the high ones 32, 48, 33...
inline constexpr int kStepWeightBytes = kMaxLanes / 2;

// Takes 4 * (sum of e) off the sums of one block of outputs, and may fill the whole block.
struct RegisterTableArgs {
  const uint16_t* tables;  // as `choose_tables` leaves them; a couple's step is at couple_offsets[] + step_offsets[]
  const int32_t* couple_offsets;
  int couples;
  const int32_t* step_offsets;
  int steps;               // at most kStepsPerByte
  const uint8_t* indices;  // as `spread` leaves them
  int outputs;
  const int16_t* bias;           // if set, the sums start as `bias - 2 * odd_groups`
  const int16_t* odd_groups[2];  // of each couple's pixels
  int16_t* sums[2];              // [couple][kMaxLanes]
};

struct RegisterTableKernel {
  float step_cycles, pass_cycles, spread_cycles;  // one block: of a couple's step, a couple's call, and a step
  // Picks the table for each step of two stretches of input. It rounds `bytes` up to 16.
  void (*choose_tables)(const uint8_t* first, const uint8_t* second, size_t bytes, uint16_t* tables);
  // Counts the steps with an odd number of bits set, in each of `places` runs of `words`.
  void (*count_odd_groups)(const uint32_t* input, size_t places, int words, int16_t* odd_groups);
  // Gives each nibble of weights a byte.
  void (*spread)(const uint8_t* weights, int steps, uint8_t* indices);
  void (*look_up)(const RegisterTableArgs&);
};

}  // namespace bnnconv::micro

#endif  // KERNELS_MICRO_X86_H_
