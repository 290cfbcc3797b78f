// BMultiBitConv2d: a convolution on ternary or 2-bit values, as a weighted sum of binary ones.
#ifndef KERNELS_OPS_MULTI_BIT_CONV_H_
#define KERNELS_OPS_MULTI_BIT_CONV_H_

#include <memory>

#include "kernels/ops/conv.h"
#include "kernels/ops/op.h"

namespace bnnconv {

// The input is always packed. A row of the filter has one plane for weights of two levels, and otherwise two.
struct MultiBitConvParams : ConvParams {
  int planes = 1;  // of the input, whose value is their sum
  int weight_levels = 2;
  int output_planes = 1;  // each has its own thresholds
};

Status CreateMultiBitConv(const MultiBitConvParams& params, std::unique_ptr<Op>* op);

}  // namespace bnnconv

#endif  // KERNELS_OPS_MULTI_BIT_CONV_H_
