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
    const size_t words = flip_.size();
    for (int column = 0; column < x_.output;) {
      const Inside taps(x_.Start(column), 1, x_.kernel, x_.input);
      const int columns = taps.end - taps.first;
      // Windows that are whole are all alike, and the usual ones are unrolled.
      const int count =
          columns < x_.kernel ? 1 : static_cast<int>(x_.input - x_.kernel - x_.Start(column)) / x_.stride + 1;
      const auto pool = rows == 2 && columns == 2   ? &MaxPool::PoolWindows<2, 2>
                        : rows == 3 && columns == 3 ? &MaxPool::PoolWindows<3, 3>
                        : rows == 1                 ? &MaxPool::PoolWindows<1, 0>
                                                    : &MaxPool::PoolWindows<0, 0>;
      (this->*pool)(input + (x_.Start(column) + taps.first) * words, rows, columns, count, output + column * words);
      column += count;
    }
  }

  // A size of 0 is the argument's.
  template <int kRows, int kColumns>
  void PoolWindows(const uint32_t* input, int rows, int columns, int count, uint32_t* output) const {
    const size_t words = flip_.size(), input_row = x_.input * words, step = x_.stride * words;
    for (size_t word = 0; word < words; ++word) {
      const uint32_t flip = flip_[word], used = word + 1 < words ? ~0U : LastWordMask(channels_);
      for (int i = 0; i < count; ++i) {
        const uint32_t* window = input + i * step + word;
        uint32_t all = ~0U;
        for (int row = 0; row < (kRows ? kRows : rows); ++row) {
          for (int column = 0; column < (kColumns ? kColumns : columns); ++column)
            all &= window[row * input_row + column * words] ^ flip;
        }
        output[i * words + word] = (all ^ flip) & used;
      }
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
