#include "kernels/ops/max_pool.h"

#include <algorithm>
#include <vector>

#include "kernels/ops/shapes.h"
#include "kernels/ops/work.h"

namespace bnnconv {
namespace {

// A set bit is -1, so a maximum is an AND, and a minimum is the same between two flips.
class MaxPool : public Op {
 public:
  explicit MaxPool(const MaxPoolParams& params)
      : channels_(params.channels),
        same_padding_(params.same_padding),
        y_{params.kernel_height, params.stride_height},
        x_{params.kernel_width, params.stride_width} {}

  Status Init(Span<int32_t> minimum) {
    BNNCONV_RETURN_IF_ERROR(CheckRange("channels", channels_, 1, kMaxChannels));
    BNNCONV_RETURN_IF_ERROR(y_.Check("height"));
    BNNCONV_RETURN_IF_ERROR(x_.Check("width"));
    if (!minimum.empty()) BNNCONV_RETURN_IF_ERROR(CheckSize("minimum", minimum.size, WordsFor(channels_)));
    flip_.assign(WordsFor(channels_), 0);
    std::copy_n(minimum.data, minimum.size, flip_.begin());
    return {};
  }

  Status Reshape(const Shape& input, int /*threads*/, Shape* output) override {
    BNNCONV_RETURN_IF_ERROR(CheckRange("the input's rank", input.size(), 4, 4));
    BNNCONV_RETURN_IF_ERROR(CheckShape("input", input, DataType::kBits, channels_));
    BNNCONV_RETURN_IF_ERROR(y_.Resize("height", input[1], same_padding_));
    BNNCONV_RETURN_IF_ERROR(x_.Resize("width", input[2], same_padding_));
    batch_ = input[0];
    *output = {batch_, y_.output, x_.output, input[3]};
    return {};
  }

  void Run(const Buffers& buffers, ThreadPool& pool) const override {
    const size_t words = flip_.size(), input_row = x_.input * words, output_row = x_.output * words;
    const double cycles_per_row = static_cast<double>(output_row) * y_.kernel * x_.kernel;
    ShareRows(pool, batch_ * y_.output, cycles_per_row, [&](int first, int end) {
      for (int row = first; row < end; ++row) {
        const int64_t top = y_.Start(row % y_.output);
        const Inside taps(top, 1, y_.kernel, y_.input);
        const auto first_input_row = static_cast<size_t>(row / y_.output * y_.input + top + taps.first);
        PoolRow(static_cast<const uint32_t*>(buffers.input) + first_input_row * input_row, taps.end - taps.first,
                static_cast<uint32_t*>(buffers.output) + row * output_row);
      }
    });
  }

 private:
  void PoolRow(const uint32_t* input, int rows, uint32_t* output) const {
    const Axis x = x_;
    const size_t words = flip_.size(), input_row = x.input * words;
    const uint32_t last_mask = LastWordMask(channels_);
    for (int column = 0; column < x.output; ++column, output += words) {
      const auto left = static_cast<size_t>(std::max<int64_t>(x.Start(column), 0));
      const auto right = static_cast<size_t>(std::min<int64_t>(x.Start(column) + x.kernel, x.input));
      for (size_t word = 0; word < words; ++word) {
        const uint32_t flip = flip_[word];
        uint32_t all = ~0U;
        for (size_t at = left * words + word; at < right * words; at += words) {
          for (int row = 0; row < rows; ++row) all &= input[row * input_row + at] ^ flip;
        }
        output[word] = all ^ flip;
      }
      output[words - 1] &= last_mask;
    }
  }

  int channels_;
  bool same_padding_;
  Axis y_, x_;
  std::vector<uint32_t> flip_;
  int batch_ = 0;
};

}  // namespace

Status CreateMaxPool(const MaxPoolParams& params, std::unique_ptr<Op>* op) {
  auto pool = std::make_unique<MaxPool>(params);
  BNNCONV_RETURN_IF_ERROR(pool->Init(params.minimum));
  *op = std::move(pool);
  return {};
}

}  // namespace bnnconv
