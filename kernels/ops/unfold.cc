#include "kernels/ops/unfold.h"

#include <algorithm>
#include <cstring>

#include "kernels/ops/shapes.h"
#include "kernels/ops/work.h"

namespace bnnconv {
namespace {

constexpr int kBlockBytes = 32;

class Unfold : public Op {
 public:
  explicit Unfold(const UnfoldParams& params) : params_(params), x_{params.kernel_width, params.stride_width} {}

  Status Check() const {
    BNNCONV_RETURN_IF_ERROR(CheckRange("channels", params_.channels, 1, kMaxChannels));
    BNNCONV_RETURN_IF_ERROR(x_.Check("width"));
    BNNCONV_RETURN_IF_ERROR(CheckRange("pad_value", params_.pad_value, INT8_MIN, INT8_MAX));
    return CheckRange("output_channels", params_.output_channels, int64_t{x_.kernel} * params_.channels, kMaxChannels);
  }

  Status Reshape(const Shape& input, int /*threads*/, Shape* output) override {
    BNNCONV_RETURN_IF_ERROR(CheckRange("the input's rank", input.size(), 4, 4));
    BNNCONV_RETURN_IF_ERROR(CheckShape("input", input, DataType::kInt8, params_.channels));
    BNNCONV_RETURN_IF_ERROR(x_.Resize("width", input[2], params_.same_padding));
    rows_ = input[0] * input[1];
    *output = {input[0], input[1], x_.output, params_.output_channels};
    return CheckShape("output", *output, DataType::kInt8, params_.output_channels);
  }

  void Run(const Buffers& buffers, ThreadPool& pool) const override {
    const size_t input_row = static_cast<size_t>(x_.input) * params_.channels;
    const size_t output_row = static_cast<size_t>(x_.output) * params_.output_channels;
    ShareRows(pool, rows_, static_cast<double>(output_row) / 4, [&](int first, int end) {
      for (int row = first; row < end; ++row) {
        UnfoldRow(static_cast<const int8_t*>(buffers.input) + row * input_row,
                  static_cast<int8_t*>(buffers.output) + row * output_row);
      }
    });
  }

 private:
  void UnfoldRow(const int8_t* input, int8_t* output) const {
    const int size = params_.output_channels, row_bytes = x_.input * params_.channels;
    const int64_t step = int64_t{x_.stride} * params_.channels;
    const int8_t* const output_end = output + static_cast<size_t>(x_.output) * size;
    for (int64_t at = x_.Start(0) * params_.channels; output != output_end; at += step, output += size) {
      if (size <= kBlockBytes && at >= 0 && at <= row_bytes - kBlockBytes && output_end - output >= kBlockBytes) {
        std::memcpy(output, input + at, kBlockBytes);  // two vectors; the next pixels overwrite the surplus
        continue;
      }
      const auto [first, end] = Inside(at, 1, size, row_bytes);
      if (end - first < size) std::memset(output, params_.pad_value, size);
      if (end > first) std::memcpy(output + first, input + (at + first), end - first);
    }
  }

  UnfoldParams params_;
  Axis x_;
  int rows_ = 0;
};

}  // namespace

Status CreateUnfold(const UnfoldParams& params, std::unique_ptr<Op>* op) {
  auto unfold = std::make_unique<Unfold>(params);
  BNNCONV_RETURN_IF_ERROR(unfold->Check());
  *op = std::move(unfold);
  return {};
}

}  // namespace bnnconv
