#include "kernels/ops/shapes.h"

#include <algorithm>
#include <string>

namespace bnnconv {

Status CheckRange(const char* name, int64_t value, int64_t min, int64_t max) {
  if (value >= min && value <= max) return {};
  return Status::Error(name, " is ", value, ", but must be from ", min, " to ", max);
}

Status CheckSize(const char* name, size_t size, int64_t expected) {
  if (static_cast<int64_t>(size) == expected) return {};
  return Status::Error(name, " has ", size, " values, but must have ", expected);
}

Status CheckBytes(const char* what, double bytes) {
  if (bytes <= kMaxBytes) return {};
  return Status::Error(what, " would be larger than the limit of ", kMaxBytes, " bytes");
}

Status CheckGroups(int channels, int outputs, int groups) {
  BNNCONV_RETURN_IF_ERROR(CheckRange("channels", channels, 1, kMaxChannels));
  BNNCONV_RETURN_IF_ERROR(CheckRange("the number of outputs", outputs, 1, kMaxChannels));
  BNNCONV_RETURN_IF_ERROR(CheckRange("groups", groups, 1, channels));
  if (channels % groups == 0 && outputs % groups == 0) return {};
  return Status::Error("groups is ", groups, ", but must divide the ", channels, " channels and the ", outputs,
                       " outputs");
}

Status CheckShape(const char* name, const Shape& shape, DataType type, int channels) {
  if (shape.empty() || shape.size() > kMaxRank) {
    return Status::Error("the ", name, " has rank ", shape.size(), ", but must have rank 1 to ", kMaxRank);
  }
  if (shape.back() != StoredChannels(type, channels)) {
    return Status::Error("the ", name, "'s last axis is ", shape.back(), ", but ", channels, " channels make it ",
                         StoredChannels(type, channels));
  }
  auto bytes = static_cast<int64_t>(RowBytes(type, channels));
  for (size_t axis = 0; axis + 1 < shape.size(); ++axis) {
    if (shape[axis] < 0) return Status::Error("axis ", axis, " of the ", name, " is negative");
    bytes *= std::max(shape[axis], 1);
    if (bytes > kMaxBytes) return Status::Error("the ", name, " is larger than the limit of ", kMaxBytes, " bytes");
  }
  return {};
}

int CountRows(const Shape& shape) {
  int rows = 1;
  for (size_t axis = 0; axis + 1 < shape.size(); ++axis) rows *= shape[axis];
  return rows;
}

Status Axis::Check(const char* name) const {
  const std::string axis = name;
  BNNCONV_RETURN_IF_ERROR(CheckRange(("kernel_" + axis).c_str(), kernel, 1, kMaxWindow));
  BNNCONV_RETURN_IF_ERROR(CheckRange(("stride_" + axis).c_str(), stride, 1, kMaxWindow));
  BNNCONV_RETURN_IF_ERROR(CheckRange(("dilation_" + axis).c_str(), dilation, 1, kMaxWindow));
  BNNCONV_RETURN_IF_ERROR(CheckRange(("the padding before the " + axis).c_str(), pad_before, 0, kMaxWindow));
  return CheckRange(("the padding after the " + axis).c_str(), pad_after, 0, kMaxWindow);
}

Status Axis::Resize(const char* name, int size, bool same_padding) {
  input = size;
  if (same_padding) {
    output = DivideUp(size, stride);
    const int64_t total = std::max<int64_t>(0, int64_t{output - 1} * stride + span() - size);
    pad_before = total / 2;
    pad_after = total - pad_before;
    return {};
  }
  const int64_t padded = size + pad_before + pad_after;
  if (padded < span()) {
    return Status::Error("the input's ", name, " is ", padded, " with its padding, but the kernel spans ", span());
  }
  const int64_t positions = (padded - span()) / stride + 1;
  if (positions > kMaxBytes) return Status::Error("the output is larger than the limit of ", kMaxBytes, " bytes");
  output = static_cast<int>(positions);
  return {};
}

Status Window::ToAxes(Axis* y, Axis* x) const {
  *y = {kernel_height, stride_height, dilation_height, pad_top, pad_bottom};
  *x = {kernel_width, stride_width, dilation_width, pad_left, pad_right};
  BNNCONV_RETURN_IF_ERROR(y->Check("height"));
  BNNCONV_RETURN_IF_ERROR(x->Check("width"));
  if (!same_padding || !(y->is_padded() || x->is_padded())) return {};
  return Status::Error("same_padding cannot be combined with explicit padding");
}

Inside::Inside(int64_t start, int step, int count, int size) {
  const auto points_below = [&](int64_t limit) {
    const int64_t distance = std::max<int64_t>(limit - start, 0);
    return static_cast<int>(std::min<int64_t>(step == 1 ? distance : DivideUp(distance, step), count));
  };
  first = points_below(0);
  end = points_below(size);
}

}  // namespace bnnconv
