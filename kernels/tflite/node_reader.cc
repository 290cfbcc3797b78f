#include "kernels/tflite/node_reader.h"

#include <algorithm>
#include <climits>
#include <cmath>

namespace bnnconv {
namespace {

const char* TypeName(TfLiteType type) {
  constexpr const char* kNames[] = {"untyped", "float32", "int32",     "uint8", "int64",   "string",
                                    "bool",    "int16",   "complex64", "int8",  "float16", "float64"};
  return static_cast<size_t>(type) < std::size(kNames) ? kNames[type] : "another type";
}

// Of the first of these tensors.
Shape DeclaredShape(const TfLiteContext& context, const std::vector<int>& indices) {
  if (indices.empty() || indices[0] == kTfLiteOptionalTensor) return {};
  const TfLiteTensor& tensor = context.tensors[indices[0]];
  const TfLiteIntArray* signature = tensor.dims_signature;
  return signature && signature->size > 0 ? Shape(signature->begin(), signature->end()) : ShapeOf(tensor);
}

}  // namespace

NodeSpec::NodeSpec(const TfLiteContext& context, const TfLiteNode& node)
    : inputs(node.inputs->begin(), node.inputs->end()), outputs(node.outputs->begin(), node.outputs->end()) {
  if (node.custom_initial_data && node.custom_initial_data_size > 0) {
    options = {static_cast<const uint8_t*>(node.custom_initial_data),
               static_cast<size_t>(node.custom_initial_data_size)};
  }
  declared_input = DeclaredShape(context, inputs);
  declared_output = DeclaredShape(context, outputs);
}

Shape ShapeOf(const TfLiteTensor& tensor) {
  return tensor.dims ? Shape(tensor.dims->begin(), tensor.dims->end()) : Shape();
}

std::string ToString(const Shape& shape) {
  std::string text;
  for (size_t i = 0; i < std::min<size_t>(shape.size(), kMaxRank); ++i)
    text += (i ? ", " : "") + std::to_string(shape[i]);
  return "[" + text + (shape.size() > kMaxRank ? ", ...]" : "]");
}

std::string Printable(std::string_view name) {
  constexpr size_t kMaxLength = 200;
  std::string text(name.substr(0, kMaxLength));
  std::replace_if(text.begin(), text.end(), [](unsigned char c) { return c < ' ' || c > '~'; }, '?');
  return text;
}

// The interpreter has checked that each index is a tensor's, or kTfLiteOptionalTensor.
NodeReader::NodeReader(const TfLiteContext& context, const NodeSpec& node)
    : context_(context), node_(node), status_(ParseOptions(node.options, &options_)) {
  Require(Find(0) != nullptr, "it has no input");
  Require(node.outputs.size() == 1 && node.outputs[0] != kTfLiteOptionalTensor, "it must have exactly one output");
  if (!status_.ok()) return;
  Require(std::count(node.inputs.begin(), node.inputs.end(), node.outputs[0]) == 0, "it reads its own output");
}

double NodeReader::Number(const char* key, std::optional<double> fallback) {
  const auto found = options_.find(key);
  const bool is_given = found != options_.end();
  if (is_given) read_options_.insert(found->first);
  const std::optional<double> value = is_given ? found->second : fallback;
  const bool is_number = value && !std::isnan(*value);
  Require(is_number, "option '", key, is_given ? "' is not a number" : "' is missing");
  return is_number ? *value : 0;
}

int NodeReader::Int(const char* key, std::optional<int> fallback) {
  const double value = Number(key, fallback);
  const bool is_int = value >= INT_MIN && value <= INT_MAX && value == std::floor(value);
  Require(is_int, "option '", key, "' is not a 32-bit integer");
  return is_int ? static_cast<int>(value) : 0;
}

bool NodeReader::Flag(const char* key) {
  const int value = Int(key, 0);
  Require(value == 0 || value == 1, "option '", key, "' must be 0 or 1, not ", value);
  return value == 1;
}

float NodeReader::Float(const char* key, float fallback) { return static_cast<float>(Number(key, fallback)); }

void NodeReader::RefuseUnreadOptions() {
  for (const auto& [key, value] : options_) {
    Require(read_options_.count(key) > 0, "option '", Printable(key), "' is unknown");
  }
}

const TfLiteTensor* NodeReader::Find(size_t position) const {
  const bool is_present = position < node_.inputs.size() && node_.inputs[position] != kTfLiteOptionalTensor;
  return is_present ? &context_.tensors[node_.inputs[position]] : nullptr;
}

const TfLiteTensor& NodeReader::Input(std::initializer_list<TfLiteType> types) {
  CheckType(*Find(0), "input", types);
  return *Find(0);
}

const TfLiteTensor& NodeReader::Output(std::initializer_list<TfLiteType> types) {
  const TfLiteTensor& output = context_.tensors[node_.outputs[0]];
  CheckType(output, "output", types);
  return output;
}

void NodeReader::CheckType(const TfLiteTensor& tensor, const char* name, std::initializer_list<TfLiteType> types) {
  if (std::count(types.begin(), types.end(), tensor.type) > 0) return;
  std::string allowed;
  for (const TfLiteType type : types) allowed.append(allowed.empty() ? "" : " or ").append(TypeName(type));
  Require(false, "'", name, "' must be ", allowed, ", not ", TypeName(tensor.type));
}

void NodeReader::CheckConstant(const TfLiteTensor& tensor, const char* name, TfLiteType type, size_t element_bytes,
                               int rank) {
  CheckType(tensor, name, {type});
  Require(tensor.allocation_type == kTfLiteMmapRo && tensor.data && !tensor.sparsity, "'", name,
          "' must be a dense constant");
  Require(reinterpret_cast<uintptr_t>(tensor.data) % element_bytes == 0, "'", name, "' is misaligned in memory");
  const Shape shape = ShapeOf(tensor);
  Require(shape.size() == static_cast<size_t>(rank), "'", name, "' must have rank ", rank, ", but is ",
          ToString(shape));
  double bytes = static_cast<double>(element_bytes);  // cannot overflow
  for (const int size : shape) bytes *= std::max(size, 0);
  Require(bytes > 0 && bytes == static_cast<double>(tensor.bytes), "'", name, "' is ", ToString(shape), " but holds ",
          tensor.bytes, " bytes");
}

}  // namespace bnnconv
