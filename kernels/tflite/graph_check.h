// The interpreter verifies a file's layout, but trusts its graph, and some damage to that would crash or hang it.
#ifndef KERNELS_TFLITE_GRAPH_CHECK_H_
#define KERNELS_TFLITE_GRAPH_CHECK_H_

#include "kernels/ops/status.h"
#include "kernels/tflite/abi.h"

namespace bnnconv {

// Checks how the nodes of `plan` are linked, and what the common builtin ops do not check for themselves.
Status CheckGraph(TfLiteContext* context, const TfLiteIntArray& plan);

}  // namespace bnnconv

#endif  // KERNELS_TFLITE_GRAPH_CHECK_H_
