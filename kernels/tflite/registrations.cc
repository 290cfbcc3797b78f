// Our ops as ordinary custom ops, for programs that build their own resolver.
#include <array>
#include <memory>
#include <utility>

#include "kernels/tflite/abi.h"
#include "kernels/tflite/bnnconv.h"
#include "kernels/tflite/kernel.h"
#include "kernels/tflite/layers.h"

namespace bnnconv {
namespace {

// `init` is not shown the node, so the kernel is made when it is first prepared.
struct CustomOp {
  const LayerKind& kind;
  std::unique_ptr<Kernel> kernel;
};

template <size_t kIndex>
void* Init(TfLiteContext* /*context*/, const char* /*options*/, size_t /*length*/) {
  return new (std::nothrow) CustomOp{kLayerKinds[kIndex], nullptr};
}

void Free(TfLiteContext* /*context*/, void* op) { delete static_cast<CustomOp*>(op); }

TfLiteStatus Prepare(TfLiteContext* context, TfLiteNode* node) {
  return CatchExceptions(context, [&] {
    auto* op = static_cast<CustomOp*>(node->user_data);
    if (!op) throw std::bad_alloc();
    if (!op->kernel) op->kernel = std::make_unique<Kernel>(op->kind, NodeSpec(*context, *node));
    return op->kernel->Prepare(context);
  });
}

TfLiteStatus Invoke(TfLiteContext* context, TfLiteNode* node) {
  return CatchExceptions(context, [&] { return static_cast<CustomOp*>(node->user_data)->kernel->Invoke(context); });
}

template <size_t... kIndices>
constexpr std::array<TfLiteRegistration, sizeof...(kIndices)> Registrations(std::index_sequence<kIndices...>) {
  return {TfLiteRegistration{Init<kIndices>, Free, Prepare, Invoke, nullptr, kTfLiteBuiltinCustom,
                             kLayerKinds[kIndices].name, 1, nullptr, nullptr, 0}...};
}

constexpr auto kRegistrations = Registrations(std::make_index_sequence<std::size(kLayerKinds)>());

}  // namespace
}  // namespace bnnconv

const char* bnnconv_op_name(size_t index) {
  return index < bnnconv::kRegistrations.size() ? bnnconv::kLayerKinds[index].name : nullptr;
}

const TfLiteRegistration* bnnconv_op_registration(const char* name) {
  const bnnconv::LayerKind* kind = bnnconv::FindLayerKind(name);
  return kind ? &bnnconv::kRegistrations[kind - bnnconv::kLayerKinds] : nullptr;
}
