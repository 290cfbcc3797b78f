// Checks and arithmetic on shapes.
#ifndef KERNELS_OPS_SHAPES_H_
#define KERNELS_OPS_SHAPES_H_

#include <cstddef>
#include <cstdint>

#include "kernels/ops/bits.h"
#include "kernels/ops/op.h"

namespace bnnconv {

// The length of a tensor's last axis.
constexpr int StoredChannels(DataType type, int channels) {
  return type == DataType::kBits ? WordsFor(channels) : channels;
}

// The bits of a row of planes, each of which starts on a word.
constexpr int PlaneBits(int channels, int planes) { return (planes - 1) * RoundUp(channels, 32) + channels; }

constexpr size_t RowBytes(DataType type, int channels) {
  return static_cast<size_t>(StoredChannels(type, channels)) * (type == DataType::kInt8 ? 1 : 4);
}

Status CheckRange(const char* name, int64_t value, int64_t min, int64_t max);
Status CheckSize(const char* name, size_t size, int64_t expected);
Status CheckBytes(const char* what, double bytes);
Status CheckGroups(int channels, int outputs, int groups);

// Checks the rank, the last axis and the size of the tensor called `name`.
Status CheckShape(const char* name, const Shape& shape, DataType type, int channels);

// The product of all axes but the last, of a shape that has been checked.
int CountRows(const Shape& shape);

// How a window moves along the height or the width.
struct Axis {
  int kernel = 1, stride = 1, dilation = 1;
  int64_t pad_before = 0, pad_after = 0;
  int input = 1, output = 1;

  int64_t span() const { return int64_t{kernel - 1} * dilation + 1; }
  bool is_padded() const { return pad_before > 0 || pad_after > 0; }

  // The input coordinate of an output's first tap.
  int64_t Start(int position) const { return int64_t{position} * stride - pad_before; }

  // Checks the options. `name` is "height" or "width".
  Status Check(const char* name) const;

  // Sets the sizes, and the padding too if it is to be TensorFlow's SAME.
  Status Resize(const char* name, int size, bool same_padding);
};

// The options that say how a window moves over an image.
struct Window {
  int kernel_height = 1, kernel_width = 1;
  int stride_height = 1, stride_width = 1;
  int dilation_height = 1, dilation_width = 1;
  int pad_top = 0, pad_bottom = 0, pad_left = 0, pad_right = 0;
  bool same_padding = false;

  // Checks them too.
  Status ToAxes(Axis* y, Axis* x) const;
};

// Of the points start, start + step, ... in a line of `count`, those within [0, size) are [first, end).
struct Inside {
  Inside(int64_t start, int step, int count, int size);
  int first, end;
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_SHAPES_H_
