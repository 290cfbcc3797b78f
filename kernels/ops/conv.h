// BConv2d and BConv2dInt8Sat.
#ifndef KERNELS_OPS_CONV_H_
#define KERNELS_OPS_CONV_H_

#include <cstdint>
#include <memory>

#include "kernels/ops/epilogue.h"
#include "kernels/ops/op.h"

namespace bnnconv {

struct ConvParams {
  DataType input_type = DataType::kBits;
  DataType output_type = DataType::kBits;
  int channels = 0;
  int outputs = 0;
  int groups = 1;
  int kernel_height = 1, kernel_width = 1;
  int stride_height = 1, stride_width = 1;
  int dilation_height = 1, dilation_width = 1;
  int pad_top = 0, pad_bottom = 0, pad_left = 0, pad_right = 0;
  bool same_padding = false;
  int pad_value = 0;
  bool saturate = false;  // BConv2dInt8Sat
  Span<int32_t> filter;
  // As in Larq Compute Engine's files: each tap of a filter row starts on a new word.
  bool word_aligned_taps = false;
  EpilogueParams epilogue;
};

Status CreateConv(const ConvParams& params, std::unique_ptr<Op>* op);

}  // namespace bnnconv

#endif  // KERNELS_OPS_CONV_H_
