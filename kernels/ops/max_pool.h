// BMaxPool2d.
#ifndef KERNELS_OPS_MAX_POOL_H_
#define KERNELS_OPS_MAX_POOL_H_

#include <cstdint>
#include <memory>

#include "kernels/ops/op.h"

namespace bnnconv {

struct MaxPoolParams {
  int channels = 0;
  int kernel_height = 1, kernel_width = 1;
  int stride_height = 1, stride_width = 1;
  bool same_padding = false;
  Span<int32_t> minimum;  // optional
};

Status CreateMaxPool(const MaxPoolParams& params, std::unique_ptr<Op>* op);

}  // namespace bnnconv

#endif  // KERNELS_OPS_MAX_POOL_H_
