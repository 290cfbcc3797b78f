// BRealPool2d.
#ifndef KERNELS_OPS_REAL_POOL_H_
#define KERNELS_OPS_REAL_POOL_H_

#include <memory>

#include "kernels/ops/op.h"
#include "kernels/ops/shapes.h"

namespace bnnconv {

inline constexpr int kMaxPoolSide = 8;  // of either window's size or stride

struct RealPoolParams {
  int channels = 0;
  Window pool, window;
  Span<float> filter, offset;  // optional, together
  Span<float> low, high;       // optional, with those
};

Status CreateRealPool(const RealPoolParams& params, std::unique_ptr<Op>* op);

}  // namespace bnnconv

#endif  // KERNELS_OPS_REAL_POOL_H_
