#include "kernels/tflite/graph_check.h"

#include <algorithm>
#include <vector>

#include "kernels/ops/op.h"

namespace bnnconv {
namespace {

// As numbered in TFLite's schema.
enum Builtin : uint8_t {
  kAveragePool = 1,
  kDepthwiseConv = 4,
  kL2Pool = 12,
  kLstm = 16,
  kMaxPool = 17,
  kSequenceLstm = 44,
  kBidirectionalLstm = 52
};

Status CheckBuiltin(int code, const TfLiteNode& node) {
  // Only an LSTM may leave out its second input.
  const bool is_lstm = code == kLstm || code == kSequenceLstm || code == kBidirectionalLstm;
  const int* inputs = node.inputs->begin();
  const int required = std::min(node.inputs->size, is_lstm ? 1 : 2);
  if (std::count(inputs, inputs + required, kTfLiteOptionalTensor) > 0) return Status::Error("lacks an input");
  // XNNPACK looks at the bias without asking whether there is one.
  if (code == kDepthwiseConv && node.inputs->size < 3) return Status::Error("lacks an input");
  if ((code == kAveragePool || code == kL2Pool || code == kMaxPool) && node.builtin_data) {
    const auto& pool = *static_cast<const TfLitePoolParams*>(node.builtin_data);
    const int size = std::max(pool.filter_height, pool.filter_width);
    if (size > kMaxWindow) return Status::Error("has a window of ", size, ", and the limit is ", kMaxWindow);
  }
  return {};
}

// `is_used` marks the tensors that earlier nodes read or write.
Status CheckLinks(const TfLiteContext& context, const TfLiteNode& node, std::vector<bool>* is_used) {
  for (const int input : *node.inputs) {
    if (input != kTfLiteOptionalTensor) is_used->at(input) = true;
  }
  for (const int output : *node.outputs) {
    if (output == kTfLiteOptionalTensor) continue;
    if (is_used->at(output)) return Status::Error("writes tensor ", output, ", which is already in use");
    if (context.tensors[output].allocation_type == kTfLiteMmapRo) return Status::Error("writes to a constant");
    is_used->at(output) = true;
  }
  return {};
}

}  // namespace

Status CheckGraph(TfLiteContext* context, const TfLiteIntArray& plan) {
  std::vector<bool> is_used(context->tensors_size);
  for (const int index : plan) {
    TfLiteNode* node = nullptr;
    TfLiteRegistration* registration = nullptr;
    if (context->GetNodeAndRegistration(context, index, &node, &registration) != kTfLiteOk) continue;
    const int code = registration->builtin_code;
    if (code == kTfLiteBuiltinDelegate) continue;  // Another delegate came first, and has its own rules.
    Status status = CheckLinks(*context, *node, &is_used);
    if (status.ok() && code != kTfLiteBuiltinCustom) status = CheckBuiltin(code, *node);
    if (!status.ok()) return Status::Error("the graph is damaged: op ", index, " ", status.message());
  }
  return {};
}

}  // namespace bnnconv
