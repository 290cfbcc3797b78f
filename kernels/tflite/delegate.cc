// The external delegate, which is the only way for custom ops into the stock Python interpreter.
//
// It claims each node on its own. Every tensor then stays the interpreter's, whose arena reuses memory across our ops
// and the builtins alike, and whose profiler and debugging tools see each layer.
#include <algorithm>
#include <chrono>
#include <tuple>
#include <vector>

#include "kernels/ops/dispatch.h"
#include "kernels/tflite/abi.h"
#include "kernels/tflite/bnnconv.h"
#include "kernels/tflite/graph_check.h"
#include "kernels/tflite/in_place.h"
#include "kernels/tflite/kernel.h"
#include "kernels/tflite/layers.h"

namespace bnnconv {
namespace {

// The interpreter walks the whole graph for each node that is claimed.
constexpr size_t kMaxNodes = 8192;

struct Delegate : TfLiteDelegate {
  BnnconvOpTime* times = nullptr;
  size_t timed_tensors = 0;
};

struct DelegatedOp {
  const Delegate& delegate;
  Kernel kernel;
};

int64_t Nanoseconds() { return std::chrono::nanoseconds(std::chrono::steady_clock::now().time_since_epoch()).count(); }

// Null unless the node is one of ours.
const LayerKind* KindOf(TfLiteContext* context, int index, TfLiteNode** node) {
  TfLiteRegistration* registration = nullptr;
  if (context->GetNodeAndRegistration(context, index, node, &registration) != kTfLiteOk) return nullptr;
  return registration->builtin_code == kTfLiteBuiltinCustom ? FindLayerKind(registration->custom_name) : nullptr;
}

void* Init(TfLiteContext* context, const char* buffer, size_t /*length*/) {
  const auto* params = reinterpret_cast<const TfLiteDelegateParams*>(buffer);
  DelegatedOp* op = nullptr;
  CatchExceptions(context, [&] {
    TfLiteNode* node = nullptr;
    const LayerKind* kind = KindOf(context, *params->nodes_to_replace->begin(), &node);
    if (kind) op = new DelegatedOp{*static_cast<Delegate*>(params->delegate), Kernel(*kind, NodeSpec(*context, *node))};
    return kTfLiteOk;
  });
  return op;
}

void Free(TfLiteContext* /*context*/, void* op) { delete static_cast<DelegatedOp*>(op); }

TfLiteStatus Prepare(TfLiteContext* context, TfLiteNode* node) {
  auto* op = static_cast<DelegatedOp*>(node->user_data);
  return op ? CatchExceptions(context, [&] { return op->kernel.Prepare(context); }) : kTfLiteError;
}

TfLiteStatus Invoke(TfLiteContext* context, TfLiteNode* node) {
  if (node->outputs->size == 0) return kTfLiteOk;  // Nothing reads the result, so it was given no memory.
  auto* op = static_cast<DelegatedOp*>(node->user_data);
  const auto output = static_cast<size_t>(*node->outputs->begin());
  BnnconvOpTime* time = output < op->delegate.timed_tensors ? &op->delegate.times[output] : nullptr;
  if (time) time->start = Nanoseconds();
  const TfLiteStatus status = CatchExceptions(context, [&] { return op->kernel.Invoke(context); });
  if (time) time->end = Nanoseconds();
  return status;
}

TfLiteStatus ClaimNodes(TfLiteContext* context, TfLiteDelegate* delegate) {
  TfLiteIntArray* plan = nullptr;
  if (context->GetExecutionPlan(context, &plan) != kTfLiteOk) return kTfLiteError;
  std::vector<std::tuple<int, const LayerKind*, uint64_t>> ours;
  const InPlace in_place(context, *plan);
  for (const int index : *plan) {
    TfLiteNode* node = nullptr;
    if (const LayerKind* kind = KindOf(context, index, &node))
      ours.emplace_back(index, kind, in_place.Offer(*kind, *node));
  }
  const Status graph = ours.size() <= kMaxNodes
                           ? CheckGraph(context, *plan)
                           : Status::Error("the graph has ", ours.size(), " binary ops, and the limit is ", kMaxNodes);
  if (!graph.ok()) {
    context->ReportError(context, "bnnconv: %s. ", graph.message().c_str());
    return kTfLiteError;
  }
  for (const auto& [index, kind, offer] : ours) {
    const TfLiteRegistration registration{Init,       Free, Prepare, Invoke,  nullptr, kTfLiteBuiltinDelegate,
                                          kind->name, 1,    nullptr, nullptr, offer};
    const TfLiteIntArray one_node[] = {{1}, {index}};
    const TfLiteStatus status =
        context->ReplaceNodeSubsetsWithDelegateKernels(context, registration, one_node, delegate);
    if (status != kTfLiteOk) return status;
  }
  return kTfLiteOk;
}

Status CreateDelegate(size_t options, TfLiteDelegate** created) {
  if (options > 0) return Status::Error("the bnnconv delegate takes no options");
  const char* isa = nullptr;
  BNNCONV_RETURN_IF_ERROR(ActiveIsa(&isa));
  auto* delegate = new Delegate();
  delegate->Prepare = [](TfLiteContext* context, TfLiteDelegate* self) {
    return CatchExceptions(context, [&] { return ClaimNodes(context, self); });
  };
  // Without this the interpreter prepares the nodes first, and stops at ours as unresolved.
  delegate->flags = kTfLiteDelegateFlagsAllowDynamicTensors;
  *created = delegate;
  return {};
}

}  // namespace
}  // namespace bnnconv

TfLiteDelegate* tflite_plugin_create_delegate(const char* const* /*option_keys*/, const char* const* /*option_values*/,
                                              size_t options, void (*report_error)(const char*)) {
  TfLiteDelegate* delegate = nullptr;
  try {
    const bnnconv::Status status = bnnconv::CreateDelegate(options, &delegate);
    if (!status.ok() && report_error) report_error(status.message().c_str());
  } catch (const std::bad_alloc&) {
    if (report_error) report_error("out of memory");
  }
  return delegate;
}

void tflite_plugin_destroy_delegate(TfLiteDelegate* delegate) { delete static_cast<bnnconv::Delegate*>(delegate); }

void bnnconv_record_times(TfLiteDelegate* delegate, BnnconvOpTime* times, size_t tensors) {
  static_cast<bnnconv::Delegate*>(delegate)->times = times;
  static_cast<bnnconv::Delegate*>(delegate)->timed_tensors = tensors;
}
