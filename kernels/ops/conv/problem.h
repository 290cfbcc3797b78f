// One convolution, as the schemes see it.
#ifndef KERNELS_OPS_CONV_PROBLEM_H_
#define KERNELS_OPS_CONV_PROBLEM_H_

#include <algorithm>
#include <cstdint>

#include "kernels/ops/bits.h"
#include "kernels/ops/conv.h"
#include "kernels/ops/shapes.h"

namespace bnnconv {

// The weights as the file holds them.
struct Filter {
  const uint32_t* words = nullptr;
  int outputs = 0, groups = 1, taps = 1;
  int group_channels = 0;
  int tap_bits = 0, row_words = 0;  // from one tap to the next, and from one output to the next
  const uint32_t* added = nullptr;  // a second sign of each weight, laid out alike; only channel tables take it

  bool is_ternary() const { return added != nullptr; }
  int signs() const { return is_ternary() ? 2 : 1; }
  int channels() const { return groups * group_channels; }
  int group_outputs() const { return outputs / groups; }
  int depth() const { return taps * group_channels; }

  // Whether sums need 32 bits. Narrow ones leave room in int16 for thresholds above and below them all.
  bool is_wide() const { return signs() * depth() >= INT16_MAX; }

  // Up to 32 weights, from a channel of the output's group. Past the last channel or output they are clear.
  uint32_t Bits(int output, int tap, int channel, int count, int sign = 0) const {
    count = std::min(count, group_channels - channel);
    if (output >= outputs || count <= 0) return 0;
    return ReadBits((sign ? added : words) + static_cast<size_t>(output) * row_words, tap * tap_bits + channel, count);
  }

  // Of an output's weights at one tap.
  int Sum(int output, int tap) const {
    int negative = 0;
    for (int sign = 0; sign < signs(); ++sign) {
      for (int c = 0; c < group_channels; c += 32) negative += CountSetBits(Bits(output, tap, c, 32, sign));
    }
    return signs() * group_channels - 2 * negative;
  }
};

struct Problem {
  Filter filter;
  int batch = 0;
  Axis y, x;
  bool pads_with_set_bits = false;            // in the band
  const int32_t* plain_thresholds = nullptr;  // if they are all that follows the sums over the band

  // Fills in all that does not depend on the input's shape.
  Status Describe(const ConvParams& params, int filter_planes = 1);

  // Fills in the rest, for an input whose shape has been checked. Leaves the output's last axis to the caller.
  Status Resize(const Shape& input, bool same_padding, Shape* output);

  double pixels() const { return static_cast<double>(batch) * y.output * x.output; }
};

// A task: some outputs of a rectangle of pixels. `first_output` is a multiple of 32.
struct Tile {
  int image;
  int top, left, rows, columns;
  int first_output, end_output;

  int pixels() const { return rows * columns; }
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_CONV_PROBLEM_H_
