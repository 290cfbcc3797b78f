// One node's life in the interpreter, whether it came through the delegate or through a registration.
#ifndef KERNELS_TFLITE_KERNEL_H_
#define KERNELS_TFLITE_KERNEL_H_

#include <exception>
#include <memory>
#include <new>

#include "kernels/ops/op.h"
#include "kernels/ops/status.h"
#include "kernels/tflite/abi.h"
#include "kernels/tflite/layers.h"
#include "kernels/tflite/node_reader.h"
#include "kernels/tflite/workspace.h"

namespace bnnconv {

class Kernel {
 public:
  Kernel(const LayerKind& kind, NodeSpec node) : kind_(kind), node_(std::move(node)) {}

  // Both report a failure to the context.
  TfLiteStatus Prepare(TfLiteContext* context);
  TfLiteStatus Invoke(TfLiteContext* context);

  // Valid once prepared.
  int output_index() const { return node_.outputs[0]; }

 private:
  Status ReadLayer(NodeReader& node);
  Status Reshape(TfLiteContext* context);
  TfLiteStatus Report(TfLiteContext* context, const Status& status) const;

  const LayerKind& kind_;
  const NodeSpec node_;
  Layer layer_;
  std::shared_ptr<Workspace> workspace_;
  Shape input_shape_;
  Shape output_shape_;
  bool is_prepared_ = false;
};

// No exception may reach the interpreter, which is built without them.
template <class F>
TfLiteStatus CatchExceptions(TfLiteContext* context, F&& f) {
  try {
    return f();
  } catch (const std::bad_alloc&) {
    context->ReportError(context, "bnnconv: out of memory. ");
  } catch (const std::exception& error) {
    context->ReportError(context, "bnnconv: %s. ", error.what());
  }
  return kTfLiteError;
}

}  // namespace bnnconv

#endif  // KERNELS_TFLITE_KERNEL_H_
