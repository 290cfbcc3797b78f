// The contract of half counts, which take two words in four instructions where XOR, count and add take six.
//
// They use the identity behind the tables of kernels.h, on groups of two bits. With p() the parity,
// popcount(x ^ w) = 2 * e + p(x) - p(w), and the parities are added up apart. Then e is one bit: the complement of
// p(x) where the first bit of x differs from the second of w, and elsewhere p(w). That is an XOR and a selection.
#ifndef KERNELS_MICRO_HALF_COUNT_H_
#define KERNELS_MICRO_HALF_COUNT_H_

#include "kernels/micro/kernels.h"

namespace bnnconv::micro {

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
  const WordPair* pairs;   // with one more after them, which a kernel may load and leave unused
  int pair_count;
  const uint8_t* weights;  // a pair's are [second word, then XNOR of both][output of the block]
  int outputs;
  const int16_t* bias;
  int16_t* sums;  // [row][kMaxLanes]
};

struct HalfCountKernel {
  int block_outputs;                // divides kMaxLanes
  int copies;                       // of each word that `interleave` writes
  float pair_cycles, block_cycles;  // one pixel, kMaxLanes outputs
  // Follows each word with its XOR with the next, of which there must be one. It may round `count` up to 4.
  void (*interleave)(const uint32_t* words, size_t count, uint32_t* interleaved);
  void (*count)(const HalfCountArgs&);
};

}  // namespace bnnconv::micro

#endif  // KERNELS_MICRO_HALF_COUNT_H_
