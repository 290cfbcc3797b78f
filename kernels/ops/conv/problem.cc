#include "kernels/ops/conv/problem.h"

namespace bnnconv {

Status Problem::Describe(const ConvParams& params, int filter_planes) {
  BNNCONV_RETURN_IF_ERROR(CheckGroups(params.channels, params.outputs, params.groups));
  BNNCONV_RETURN_IF_ERROR(params.ToAxes(&y, &x));
  pads_with_set_bits = params.pad_value < 0;

  const int64_t taps = int64_t{params.kernel_height} * params.kernel_width;
  const int group_channels = params.channels / params.groups;
  BNNCONV_RETURN_IF_ERROR(CheckRange("the kernel's area", taps, 1, kMaxWindow));
  BNNCONV_RETURN_IF_ERROR(CheckRange("the number of weights of one output", taps * group_channels, 1, kMaxChannels));
  filter = {reinterpret_cast<const uint32_t*>(params.filter.data), params.outputs, params.groups,
            static_cast<int>(taps), group_channels};
  filter.tap_bits = params.word_aligned_taps ? RoundUp(group_channels, 32) : group_channels;
  filter.row_words = WordsFor(filter.taps * filter.tap_bits);
  return CheckSize("filter", params.filter.size, int64_t{filter.outputs} * filter.row_words * filter_planes);
}

Status Problem::Resize(const Shape& input, bool same_padding, Shape* output) {
  *output = input;
  if (filter.taps == 1 && y.stride == 1 && x.stride == 1 && !y.is_padded() && !x.is_padded()) {
    // Pixels are independent, so all of them make one long row.
    batch = 1;
    x.input = x.output = CountRows(input);
    return {};
  }
  if (input.size() != 4) return Status::Error("the input has rank ", input.size(), ", but must have rank 4");
  batch = input[0];
  BNNCONV_RETURN_IF_ERROR(y.Resize("height", input[1], same_padding));
  BNNCONV_RETURN_IF_ERROR(x.Resize("width", input[2], same_padding));
  (*output)[1] = y.output;
  (*output)[2] = x.output;
  return {};
}

}  // namespace bnnconv
