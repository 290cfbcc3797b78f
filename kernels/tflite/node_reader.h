// Checked access to the options and tensors of one node of a model, none of which can be trusted.
#ifndef KERNELS_TFLITE_NODE_READER_H_
#define KERNELS_TFLITE_NODE_READER_H_

#include <initializer_list>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "kernels/ops/op.h"
#include "kernels/ops/status.h"
#include "kernels/tflite/abi.h"
#include "kernels/tflite/options.h"

namespace bnnconv {

// A copy of what a TfLiteNode says, since the interpreter moves its nodes about.
struct NodeSpec {
  NodeSpec() = default;
  NodeSpec(const TfLiteContext& context, const TfLiteNode& node);

  std::vector<int> inputs;
  std::vector<int> outputs;
  Span<uint8_t> options;
  Shape declared_input, declared_output;  // before any resize, with -1 for an open axis
};

Shape ShapeOf(const TfLiteTensor& tensor);
std::string ToString(const Shape& shape);

// Python decodes our messages as UTF-8, which a name from a corrupt file may not be.
std::string Printable(std::string_view name);

// A failed read returns a harmless value and is kept in status(). So read everything, then check once.
class NodeReader {
 public:
  NodeReader(const TfLiteContext& context, const NodeSpec& node);

  const NodeSpec& spec() const { return node_; }

  // The first failure.
  const Status& status() const { return status_; }

  template <class... Parts>
  void Require(bool condition, const Parts&... message) {
    if (!condition && status_.ok()) status_ = Status::Error(message...);
  }

  // An option with no fallback is required.
  int Int(const char* key, std::optional<int> fallback = std::nullopt);
  bool Flag(const char* key);
  float Float(const char* key, float fallback);

  // Fails on an option that has not been read, since ignoring one could give a wrong answer.
  void RefuseUnreadOptions();

  // The tensor at an input position, or null if it is absent.
  const TfLiteTensor* Find(size_t position) const;
  bool Is(size_t position, TfLiteType type) const { return Find(position) && Find(position)->type == type; }

  // The first input and the only output, which must have one of these types. Valid only if status() began as ok.
  const TfLiteTensor& Input(std::initializer_list<TfLiteType> types);
  const TfLiteTensor& Output(std::initializer_list<TfLiteType> types);

  template <class T>
  Span<T> Constant(size_t position, const char* name, int rank = 1) {
    Require(Find(position) != nullptr, "input '", name, "' is missing");
    return OptionalConstant<T>(position, name, rank);
  }

  template <class T>
  Span<T> OptionalConstant(size_t position, const char* name, int rank = 1) {
    static_assert(std::is_same_v<T, float> || std::is_same_v<T, int32_t> || std::is_same_v<T, int16_t> ||
                  std::is_same_v<T, int8_t>);
    const TfLiteType type = std::is_same_v<T, float> ? kTfLiteFloat32
                            : sizeof(T) == 4         ? kTfLiteInt32
                            : sizeof(T) == 2         ? kTfLiteInt16
                                                     : kTfLiteInt8;
    const TfLiteTensor* tensor = Find(position);
    if (!tensor) return {};
    CheckConstant(*tensor, name, type, sizeof(T), rank);
    return status_.ok() ? Span<T>{static_cast<const T*>(tensor->data), tensor->bytes / sizeof(T)} : Span<T>{};
  }

 private:
  double Number(const char* key, std::optional<double> fallback);
  void CheckType(const TfLiteTensor& tensor, const char* name, std::initializer_list<TfLiteType> types);
  void CheckConstant(const TfLiteTensor& tensor, const char* name, TfLiteType type, size_t element_bytes, int rank);

  const TfLiteContext& context_;
  const NodeSpec& node_;
  Options options_;
  std::set<std::string_view> read_options_;
  Status status_;
};

// int32 is packed bits, and a bool is a byte of 0 or 1.
inline DataType DataTypeOf(const TfLiteTensor& tensor) {
  if (tensor.type == kTfLiteInt32) return DataType::kBits;
  return tensor.type == kTfLiteFloat32 ? DataType::kFloat32 : DataType::kInt8;
}

}  // namespace bnnconv

#endif  // KERNELS_TFLITE_NODE_READER_H_
