// BReshape.
#ifndef KERNELS_OPS_RESHAPE_H_
#define KERNELS_OPS_RESHAPE_H_

#include <cstdint>
#include <memory>

#include "kernels/ops/op.h"

namespace bnnconv {

// `channels` is the input's. `shape` is the output's, counted in channels.
Status CreateReshape(int channels, Span<int32_t> shape, std::unique_ptr<Op>* op, int planes = 1);

}  // namespace bnnconv

#endif  // KERNELS_OPS_RESHAPE_H_
