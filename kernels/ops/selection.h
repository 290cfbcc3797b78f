// The inside of dispatch.h.
#ifndef KERNELS_OPS_SELECTION_H_
#define KERNELS_OPS_SELECTION_H_

#include "kernels/micro/kernels.h"
#include "kernels/ops/status.h"

namespace bnnconv {

struct Scheme;

struct Selection {
  const micro::Isa* isa = nullptr;
  const Scheme* preferred = nullptr;  // null leaves the choice to the schemes' estimates
};

Status Select(Selection* selection);

}  // namespace bnnconv

#endif  // KERNELS_OPS_SELECTION_H_
