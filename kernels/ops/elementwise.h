// The ops that map each value by constants of its channel. They take any rank from 1 up.
#ifndef KERNELS_OPS_ELEMENTWISE_H_
#define KERNELS_OPS_ELEMENTWISE_H_

#include <cstdint>
#include <memory>

#include "kernels/ops/epilogue.h"
#include "kernels/ops/op.h"

namespace bnnconv {

// Exactly one kind of threshold is present, and gives the input's type and its channels.
struct ThresholdParams {
  Span<float> float_thresholds;
  Span<int32_t> int8_thresholds;
  Span<int32_t> flip;  // optional
  int planes = 1;      // of the output, each with its own thresholds and flips
};
Status CreateThreshold(const ThresholdParams& params, std::unique_ptr<Op>* op);

struct UnpackParams {
  int channels = 0;
  DataType output_type = DataType::kFloat32;
  float scale = 1;  // of an int8 output
  int zero_point = 0;
};
Status CreateUnpack(const UnpackParams& params, std::unique_ptr<Op>* op);

Status CreateQuantize(Span<float> multiplier, Span<float> offset, std::unique_ptr<Op>* op);
Status CreateDequantize(Span<float> multiplier, Span<float> offset, std::unique_ptr<Op>* op);

// Takes a fixed-point epilogue.
Status CreateRescale(const EpilogueParams& params, std::unique_ptr<Op>* op);

}  // namespace bnnconv

#endif  // KERNELS_OPS_ELEMENTWISE_H_
