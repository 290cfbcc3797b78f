// The contract of the scheme that only AVX2 has. It counts half of the bits that differ, as the tables of kernels.h do:
// with p() the parity, popcount(x ^ w) = 2 * e + p(x) - p(w), and the parities are added up apart.
#ifndef KERNELS_MICRO_REGISTER_TABLE_H_
#define KERNELS_MICRO_REGISTER_TABLE_H_

#include "kernels/micro/kernels.h"

namespace bnnconv::micro {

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

#endif  // KERNELS_MICRO_REGISTER_TABLE_H_
