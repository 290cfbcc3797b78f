// A stand-in for the interpreter that runs one node through its registration. Each tensor is an allocation of exactly
// its size, so a sanitizer sees the overruns that the real interpreter's arena would hide.
#ifndef KERNELS_TFLITE_HOST_TESTING_H_
#define KERNELS_TFLITE_HOST_TESTING_H_

#include <algorithm>
#include <cstdarg>
#include <cstdio>
#include <cstdlib>
#include <string>
#include <utility>
#include <vector>

#include "kernels/ops/op.h"
#include "kernels/tflite/abi.h"
#include "kernels/tflite/bnnconv.h"

namespace bnnconv {

class Host {
 public:
  // A larger tensor gets a shape but no data, as if the interpreter had run out of memory.
  static constexpr size_t kMaxTensorBytes = 1 << 18;

  Host(const char* op, int threads) : registration_(*bnnconv_op_registration(op)) {
    context_.impl = this;
    context_.recommended_num_threads = threads;
    context_.ReportError = ReportError;
    context_.ResizeTensor = [](TfLiteContext* context, TfLiteTensor* tensor, TfLiteIntArray* dims) {
      static_cast<Host*>(context->impl)
          ->Resize(static_cast<int>(tensor - context->tensors), {dims->begin(), dims->end()});
      std::free(dims);
      return kTfLiteOk;
    };
    node_.user_data = registration_.init(&context_, nullptr, 0);
  }
  ~Host() { registration_.free(&context_, node_.user_data); }
  Host(const Host&) = delete;
  Host& operator=(const Host&) = delete;

  // Returns the index of a new tensor, which is filled by repeating `pattern`.
  int AddTensor(TfLiteType type, const Shape& shape, bool is_constant = false, std::vector<uint8_t> pattern = {}) {
    TfLiteTensor& tensor = tensors_.emplace_back();
    tensor.type = type;
    tensor.allocation_type = is_constant ? kTfLiteMmapRo : kTfLiteArenaRw;
    storage_.push_back({{}, {}, std::move(pattern)});
    context_.tensors = tensors_.data();
    context_.tensors_size = tensors_.size();
    const int index = static_cast<int>(tensors_.size()) - 1;
    Resize(index, shape);
    return index;
  }

  void Resize(int index, const Shape& shape) {
    TfLiteTensor& tensor = tensors_[index];
    Storage& storage = storage_[index];
    double bytes = tensor.type == kTfLiteInt16 ? 2 : tensor.type == kTfLiteInt8 || tensor.type == kTfLiteBool ? 1 : 4;
    for (const int size : shape) bytes *= size;
    storage.data = std::vector<uint8_t>(bytes >= 0 && bytes <= kMaxTensorBytes ? static_cast<size_t>(bytes) : 0);
    for (size_t i = 0; i < storage.data.size() && !storage.pattern.empty(); ++i) {
      storage.data[i] = storage.pattern[i % storage.pattern.size()];
    }
    tensor.dims = Store(shape, &storage.dims);
    tensor.data = storage.data.data();
    tensor.bytes = storage.data.size();
  }

  void Connect(const std::vector<int>& inputs, int output, std::vector<uint8_t> options) {
    options_ = std::move(options);
    node_.inputs = Store(inputs, &inputs_);
    node_.outputs = Store({output}, &outputs_);
    node_.custom_initial_data = options_.data();
    node_.custom_initial_data_size = static_cast<int>(options_.size());
  }

  bool Prepare() { return registration_.prepare(&context_, &node_) == kTfLiteOk; }
  bool Invoke() { return registration_.invoke(&context_, &node_) == kTfLiteOk; }

  TfLiteTensor& tensor(int index) { return tensors_[index]; }
  const std::vector<uint8_t>& data(int index) const { return storage_[index].data; }
  const std::string& error() const { return error_; }

 private:
  struct Storage {
    std::vector<TfLiteIntArray> dims;
    std::vector<uint8_t> data;
    std::vector<uint8_t> pattern;
  };

  static TfLiteIntArray* Store(const std::vector<int>& values, std::vector<TfLiteIntArray>* storage) {
    *storage = {{static_cast<int>(values.size())}};
    for (const int value : values) storage->push_back({value});
    return storage->data();
  }

  static void ReportError(TfLiteContext* context, const char* format, ...) {
    char message[1024];
    va_list arguments;
    va_start(arguments, format);
    std::vsnprintf(message, sizeof(message), format, arguments);
    va_end(arguments);
    static_cast<Host*>(context->impl)->error_ = message;
  }

  const TfLiteRegistration& registration_;
  TfLiteContext context_{};
  TfLiteNode node_{};
  std::vector<TfLiteTensor> tensors_;
  std::vector<Storage> storage_;
  std::vector<TfLiteIntArray> inputs_, outputs_;
  std::vector<uint8_t> options_;
  std::string error_;
};

}  // namespace bnnconv

#endif  // KERNELS_TFLITE_HOST_TESTING_H_
