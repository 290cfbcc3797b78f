#include "kernels/tflite/kernel.h"

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <string>

namespace bnnconv {
namespace {

bool HasShape(const TfLiteTensor& tensor, const Shape& shape) {
  return tensor.dims && std::equal(shape.begin(), shape.end(), tensor.dims->begin(), tensor.dims->end());
}

// Whether an op may touch all of `shape` in this tensor. A sparse constant, for one, holds less than its shape says.
bool Holds(const TfLiteTensor& tensor, const Shape& shape) {
  if (!HasShape(tensor, shape)) return false;
  const size_t element_bytes = DataTypeOf(tensor) == DataType::kInt8 ? 1 : 4;
  size_t bytes = element_bytes;
  for (const int size : shape) bytes *= size;
  const bool is_aligned = reinterpret_cast<uintptr_t>(tensor.data) % element_bytes == 0;
  return bytes == 0 || (tensor.data && is_aligned && tensor.bytes >= bytes && !tensor.sparsity);
}

// The other axes follow the model's input, which may have been resized.
bool DeclaresOtherChannels(const Shape& declared, const Shape& shape) {
  return !declared.empty() && declared.back() >= 0 && declared.back() != shape.back();
}

Status Resize(TfLiteContext* context, TfLiteTensor* tensor, const Shape& shape) {
  auto* dims = static_cast<TfLiteIntArray*>(std::malloc(sizeof(int) * (1 + shape.size())));
  if (!dims) throw std::bad_alloc();
  dims->size = static_cast<int>(shape.size());
  std::memcpy(dims + 1, shape.data(), sizeof(int) * shape.size());
  if (context->ResizeTensor(context, tensor, dims) == kTfLiteOk) return {};
  return Status::Error("the output cannot be resized to ", ToString(shape));
}

}  // namespace

TfLiteStatus Kernel::Prepare(TfLiteContext* context) {
  is_prepared_ = false;
  const Status status = Reshape(context);
  is_prepared_ = status.ok();
  return Report(context, status);
}

TfLiteStatus Kernel::Invoke(TfLiteContext* context) {
  if (!is_prepared_) return Report(context, Status::Error("it was not prepared"));
  const TfLiteTensor& input = context->tensors[node_.inputs[0]];
  const TfLiteTensor& output = context->tensors[output_index()];
  const int position = layer_.shortcut_position;
  const TfLiteTensor* shortcut = position < 0 ? nullptr : &context->tensors[node_.inputs[position]];
  if (!Holds(input, input_shape_) || !Holds(output, output_shape_) || (shortcut && !Holds(*shortcut, output_shape_))) {
    return Report(context, Status::Error("a tensor lacks data of the shape that was prepared"));
  }
  // An empty tensor may still have billions of rows.
  if (std::count(output_shape_.begin(), output_shape_.end(), 0) > 0) return kTfLiteOk;
  layer_.op->Run({input.data, shortcut ? shortcut->data : nullptr, output.data, workspace_->scratch()},
                 workspace_->pool());
  return kTfLiteOk;
}

Status Kernel::ReadLayer(NodeReader& node) {
  layer_ = Layer();
  if (kind_.newest_version != kUnversioned) {
    const int version = node.Int("version");
    node.Require(version <= kind_.newest_version, "its format version is ", version,
                 ", and this library reads it up to ", kind_.newest_version, "; upgrade bnnconv");
    node.Require(version >= 1, "there is no format version ", version);
  }
  node.Require(node_.inputs.size() <= kind_.max_inputs, "it has ", node_.inputs.size(), " inputs, and takes at most ",
               kind_.max_inputs);
  BNNCONV_RETURN_IF_ERROR(node.status());
  Layer layer;
  BNNCONV_RETURN_IF_ERROR(kind_.read(node, &layer));
  node.RefuseUnreadOptions();
  BNNCONV_RETURN_IF_ERROR(node.status());
  layer_ = std::move(layer);
  return {};
}

Status Kernel::Reshape(TfLiteContext* context) {
  NodeReader node(*context, node_);
  BNNCONV_RETURN_IF_ERROR(node.status());
  const Shape input_shape = ShapeOf(*node.Find(0));
  TfLiteTensor& output = context->tensors[output_index()];

  // Weights are packed once. Only LCE's ops, which take their channels from the input, gain from being read again.
  const bool is_first = output_shape_.empty();
  const bool has_same_channels =
      !input_shape.empty() && !input_shape_.empty() && input_shape.back() == input_shape_.back();
  if (!layer_.op || !has_same_channels) BNNCONV_RETURN_IF_ERROR(ReadLayer(node));
  input_shape_ = input_shape;

  workspace_ = Workspace::Of(*context);
  Shape output_shape;
  BNNCONV_RETURN_IF_ERROR(layer_.op->Reshape(input_shape, workspace_->pool().threads(), &output_shape));
  node.Require(!is_first || !DeclaresOtherChannels(node_.declared_output, output_shape), "the output is declared as ",
               ToString(ShapeOf(output)), ", but is computed as ", ToString(output_shape));
  if (layer_.shortcut_position >= 0) {
    const TfLiteTensor& shortcut = *node.Find(layer_.shortcut_position);
    node.Require(shortcut.type == output.type, "the shortcut must have the output's type");
    node.Require(HasShape(shortcut, output_shape), "the shortcut is ", ToString(ShapeOf(shortcut)),
                 ", but the output is ", ToString(output_shape));
  }
  BNNCONV_RETURN_IF_ERROR(node.status());
  output_shape_ = output_shape;
  workspace_->ReserveScratch(layer_.op->scratch_bytes());
  return Resize(context, &output, output_shape);
}

TfLiteStatus Kernel::Report(TfLiteContext* context, const Status& status) const {
  if (status.ok()) return kTfLiteOk;
  const bool has_output = !node_.outputs.empty() && output_index() != kTfLiteOptionalTensor;
  const char* raw_name = has_output ? context->tensors[output_index()].name : nullptr;
  const std::string name = Printable(raw_name ? raw_name : "");
  context->ReportError(context, "bnnconv: %s '%s': %s. ", kind_.name, name.c_str(), status.message().c_str());
  return kTfLiteError;
}

}  // namespace bnnconv
