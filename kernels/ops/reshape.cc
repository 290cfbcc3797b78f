#include "kernels/ops/reshape.h"

#include <algorithm>
#include <cstring>

#include "kernels/ops/shapes.h"

namespace bnnconv {
namespace {

// Reads the bits of one row after another, leaving out the spare ones and the `gap` words between rows.
class BitReader {
 public:
  BitReader(const uint32_t* words, int channels, int gap)
      : words_(words), channels_(channels), gap_(gap), left_in_row_(channels) {}

  // `count` is 1 to 32.
  uint32_t Read(int count) {
    while (held_ < count) {
      if (left_in_row_ == 0) {
        left_in_row_ = channels_;
        words_ += gap_;
      }
      const int more = std::min(left_in_row_, 32);
      bits_ |= uint64_t{*words_++ & LowBits(more)} << held_;
      held_ += more;
      left_in_row_ -= more;
    }
    const uint32_t result = static_cast<uint32_t>(bits_) & LowBits(count);
    bits_ >>= count;
    held_ -= count;
    return result;
  }

 private:
  const uint32_t* words_;
  int channels_, gap_, left_in_row_, held_ = 0;
  uint64_t bits_ = 0;
};

class BitReshape : public Op {
 public:
  BitReshape(int channels, int planes, Span<int32_t> shape)
      : channels_(channels), planes_(planes), shape_(shape.data, shape.data + shape.size) {}

  Status Reshape(const Shape& input, int /*threads*/, Shape* output) override {
    BNNCONV_RETURN_IF_ERROR(CheckShape("input", input, DataType::kBits, PlaneBits(channels_, planes_)));
    const int output_channels = shape_.back(), output_bits = PlaneBits(output_channels, planes_);
    *output = shape_;
    output->back() = WordsFor(output_bits);
    const auto open = std::find(output->begin(), output->end(), -1);
    if (open != output->end()) *open = 1;
    BNNCONV_RETURN_IF_ERROR(CheckShape("output", *output, DataType::kBits, output_bits));

    const int64_t bits = int64_t{CountRows(input)} * channels_, known = int64_t{CountRows(*output)} * output_channels;
    if (open == output->end() ? bits != known : known == 0 || bits % known != 0) {
      return Status::Error("the input's ", bits, " bits do not fit a shape whose given axes hold ", known);
    }
    if (open != output->end()) *open = static_cast<int>(std::min(bits / known, kMaxBytes));
    BNNCONV_RETURN_IF_ERROR(CheckShape("output", *output, DataType::kBits, output_bits));
    rows_ = CountRows(*output);
    return {};
  }

  void Run(const Buffers& buffers, ThreadPool& /*pool*/) const override {
    const int output_channels = shape_.back();
    if (rows_ > 0 && planes_ == 1 && channels_ % 32 == 0 && output_channels % 32 == 0) {
      std::memcpy(buffers.output, buffers.input, rows_ * RowBytes(DataType::kBits, output_channels));
      return;
    }
    const int input_words = WordsFor(channels_);
    const size_t words = WordsFor(output_channels);
    for (int plane = 0; plane < planes_ && rows_ > 0; ++plane) {
      const uint32_t* input = static_cast<const uint32_t*>(buffers.input) + static_cast<size_t>(plane) * input_words;
      BitReader reader(input, channels_, (planes_ - 1) * input_words);
      for (size_t row = 0; row < static_cast<size_t>(rows_); ++row) {
        uint32_t* output = static_cast<uint32_t*>(buffers.output) + (row * planes_ + plane) * words;
        for (int left = output_channels; left > 0; left -= 32) *output++ = reader.Read(std::min(left, 32));
      }
    }
  }

 private:
  int channels_, planes_;
  Shape shape_;
  int rows_ = 0;
};

}  // namespace

Status CreateReshape(int channels, Span<int32_t> shape, std::unique_ptr<Op>* op, int planes) {
  BNNCONV_RETURN_IF_ERROR(CheckRange("planes", planes, 1, kMaxPlanes));
  BNNCONV_RETURN_IF_ERROR(CheckRange("channels", channels, 1, kMaxChannels));
  BNNCONV_RETURN_IF_ERROR(CheckRange("the length of shape", shape.size, 1, kMaxRank));
  BNNCONV_RETURN_IF_ERROR(CheckRange("the last axis of shape", shape[shape.size - 1], 1, kMaxChannels));
  if (std::count(shape.data, shape.data + shape.size, -1) > 1) return Status::Error("shape has more than one -1");
  *op = std::make_unique<BitReshape>(channels, planes, shape);
  return {};
}

}  // namespace bnnconv
