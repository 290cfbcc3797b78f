// BUnfold.
#ifndef KERNELS_OPS_UNFOLD_H_
#define KERNELS_OPS_UNFOLD_H_

#include <memory>

#include "kernels/ops/op.h"

namespace bnnconv {

struct UnfoldParams {
  int channels = 0, output_channels = 0;
  int kernel_width = 1, stride_width = 1;
  bool same_padding = false;
  int pad_value = 0;
};

Status CreateUnfold(const UnfoldParams& params, std::unique_ptr<Op>* op);

}  // namespace bnnconv

#endif  // KERNELS_OPS_UNFOLD_H_
