// BConv2d and BConv2dInt8Sat.
#ifndef KERNELS_OPS_CONV_H_
#define KERNELS_OPS_CONV_H_

#include <cstdint>
#include <memory>

#include "kernels/ops/epilogue.h"
#include "kernels/ops/op.h"
#include "kernels/ops/shapes.h"

namespace bnnconv {

struct ConvParams : Window {
  DataType input_type = DataType::kBits;
  DataType output_type = DataType::kBits;
  int channels = 0;
  int outputs = 0;
  int groups = 1;
  int pad_value = 0;
  bool saturate = false;  // BConv2dInt8Sat
  Span<int32_t> filter;
  // As in Larq Compute Engine's files: each tap of a filter row starts on a new word.
  bool word_aligned_taps = false;
  EpilogueParams epilogue;
};

// Whether the output may be the very memory of the input or of the shortcut, where their sizes are equal.
bool CanConvolveInPlace(DataType output_type, int outputs);

Status CreateConv(const ConvParams& params, std::unique_ptr<Op>* op);

}  // namespace bnnconv

#endif  // KERNELS_OPS_CONV_H_
