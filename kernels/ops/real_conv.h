// BRealConv2d.
#ifndef KERNELS_OPS_REAL_CONV_H_
#define KERNELS_OPS_REAL_CONV_H_

#include <cstdint>
#include <memory>

#include "kernels/ops/epilogue.h"
#include "kernels/ops/op.h"
#include "kernels/ops/shapes.h"

namespace bnnconv {

inline constexpr int kMaxRealDepth = 1 << 16;  // the weights of one output, whose int8 products then fit int32
inline constexpr int kMaxRealPool = 64;        // its size or its stride
inline constexpr int kMaxRealReach = 1 << 20;  // the input values that one output pixel spans

struct RealConvParams {
  DataType input_type = DataType::kFloat32;
  DataType output_type = DataType::kFloat32;
  int channels = 0;
  int outputs = 0;
  int groups = 1;
  int output_planes = 1;  // of packed bits
  Window window, pool;
  float pad_value = 0;
  Span<float> float_filter;  // exactly one of the two is present
  Span<int8_t> int8_filter;
  AffineParams<float> affine;
  Span<float> thresholds;
  Span<int32_t> flip;
};

Status CreateRealConv(const RealConvParams& params, std::unique_ptr<Op>* op);

}  // namespace bnnconv

#endif  // KERNELS_OPS_REAL_CONV_H_
