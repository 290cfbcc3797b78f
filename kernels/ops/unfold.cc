#include "kernels/ops/unfold.h"

#include <algorithm>
#include <cstring>

#include "kernels/ops/shapes.h"
#include "kernels/ops/work.h"

namespace bnnconv {
namespace {

constexpr int kVectorBytes = 16;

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
        const int8_t* input = static_cast<const int8_t*>(buffers.input) + row * input_row;
        int8_t* output = static_cast<int8_t*>(buffers.output) + row * output_row;
        const bool may_overrun = (end - 1 - row) * std::min(input_row, output_row) >= size_t{2} * kVectorBytes;
        if (may_overrun && params_.output_channels <= kVectorBytes) {
          UnfoldRow<kVectorBytes>(input, output);
        } else if (may_overrun && params_.output_channels <= 2 * kVectorBytes) {
          UnfoldRow<2 * kVectorBytes>(input, output);
        } else {
          UnfoldRow<0>(input, output);
        }
      }
    });
  }

 private:
  // Copies kBytes a pixel, unless that is 0. The pixels that follow overwrite the surplus.
  template <int kBytes>
  void UnfoldRow(const int8_t* input, int8_t* output) const {
    const int size = params_.output_channels, channels = params_.channels, row_bytes = x_.input * channels;
    const int step = static_cast<int>(std::min<int64_t>(int64_t{x_.stride} * channels, kMaxBytes));
    const int64_t origin = x_.Start(0) * channels;
    const auto [first, end] = Inside(origin, step, x_.output, std::max(row_bytes - size + 1, 0));
    const auto copy_edge = [&](int column) {
      const int64_t at = origin + int64_t{column} * step;
      const Inside bytes(at, 1, size, row_bytes);
      int8_t* pixel = output + static_cast<size_t>(column) * size;
      std::memset(pixel, params_.pad_value, size);
      if (bytes.end > bytes.first)
        std::memcpy(pixel + bytes.first, input + (at + bytes.first), bytes.end - bytes.first);
    };
    for (int column = 0; column < first; ++column) copy_edge(column);
    for (int64_t column = first; column < end; ++column) {
      std::memcpy(output + column * size, input + (origin + column * step), kBytes ? kBytes : size);
    }
    for (int column = end; column < x_.output; ++column) copy_edge(column);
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
