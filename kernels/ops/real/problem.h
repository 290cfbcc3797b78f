// One real-valued convolution and its pool, as the schemes see them.
#ifndef KERNELS_OPS_REAL_PROBLEM_H_
#define KERNELS_OPS_REAL_PROBLEM_H_

#include <cstdint>

#include "kernels/ops/shapes.h"

namespace bnnconv {

struct RealProblem {
  DataType input_type = DataType::kFloat32;
  int channels = 0, outputs = 0, groups = 1;
  Span<float> float_filter;
  Span<int8_t> int8_filter;
  float pad_value = 0;
  bool has_ties = false;  // whether many sums may lie exactly on an edge, where any rounding would flip a sign
  int batch = 0;
  Axis y, x, pool_y, pool_x;

  int group_channels() const { return channels / groups; }
  int group_outputs() const { return outputs / groups; }
  int row_depth() const { return x.kernel * group_channels(); }
  int depth() const { return y.kernel * row_depth(); }

  // `index` counts along a row of the kernel. Past the last output, row or index, weights are 0.
  float Weight(int output, int row, int index) const {
    if (output >= outputs || row >= y.kernel || index >= row_depth()) return 0;
    const size_t at = static_cast<size_t>(output) * depth() + row * row_depth() + index;
    return float_filter.empty() ? static_cast<float>(int8_filter[at]) : float_filter[at];
  }
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_REAL_PROBLEM_H_
