#include "kernels/tflite/in_place.h"

#include <algorithm>

#include "kernels/ops/conv.h"

namespace bnnconv {
namespace {

// RESHAPE, SQUEEZE, EXPAND_DIMS and BITCAST, as numbered in TFLite's schema. Their output may be their input's memory.
constexpr int kReshapes[] = {22, 43, 70, 159};

// kTfLiteInplaceOpInput0Shared, and the same for the next two inputs, which are all that the interpreter considers.
constexpr uint64_t kAnyInputShared = 4 | 8 | 16;

}  // namespace

// In a chain of tensors that share memory, the interpreter counts the readers of only the first and the last. So
// through a reshape it could overwrite a tensor that is still needed.
InPlace::InPlace(TfLiteContext* context, const TfLiteIntArray& plan)
    : context_(*context), is_reshaped_(context->tensors_size) {
  for (const int index : plan) {
    TfLiteNode* node = nullptr;
    TfLiteRegistration* registration = nullptr;
    if (context->GetNodeAndRegistration(context, index, &node, &registration) != kTfLiteOk) continue;
    if (std::count(std::begin(kReshapes), std::end(kReshapes), registration->builtin_code) == 0) continue;
    for (const TfLiteIntArray* tensors : {node->inputs, node->outputs}) {
      if (tensors->size > 0 && *tensors->begin() >= 0) is_reshaped_.at(*tensors->begin()) = true;
    }
  }
}

uint64_t InPlace::Offer(const LayerKind& kind, const TfLiteNode& node) const {
  const bool is_conv = kind.read == ReadConv || kind.read == ReadSaturatingConv;
  if (!is_conv || node.outputs->size != 1 || *node.outputs->begin() < 0) return 0;
  const auto is_reshaped = [&](int tensor) { return tensor >= 0 && is_reshaped_.at(tensor); };
  if (is_reshaped(*node.outputs->begin()) || std::any_of(node.inputs->begin(), node.inputs->end(), is_reshaped))
    return 0;
  const TfLiteTensor& output = context_.tensors[*node.outputs->begin()];
  const Shape shape = ShapeOf(output);
  return !shape.empty() && CanConvolveInPlace(DataTypeOf(output), shape.back()) ? kAnyInputShared : 0;
}

}  // namespace bnnconv
