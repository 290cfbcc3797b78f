// Zero is not a bit, so such padding is convolved as +1. This takes the padded taps' weights off the sums again.
#ifndef KERNELS_OPS_CONV_ZERO_PADDING_H_
#define KERNELS_OPS_CONV_ZERO_PADDING_H_

#include <cstdint>
#include <vector>

#include "kernels/micro/kernels.h"
#include "kernels/ops/conv/problem.h"

namespace bnnconv {

// Sums of some outputs, for consecutive pixels.
template <class Sum>
struct SumBlock {
  Sum* sums;
  size_t stride;  // with room for `outputs` rounded up to 32
  int pixels;
  int first_output, outputs;
};

template <class Sum>
class ZeroPadding {
 public:
  static int64_t Bytes(const Problem& problem);

  ZeroPadding(const micro::Isa& isa, const Problem& problem);

  // The block's pixels lie in one row of the output.
  void Correct(const Problem& problem, int row, int column, const SumBlock<Sum>& block) const;

 private:
  size_t Corner(int tap_row, int tap_column) const { return (tap_row * corners_in_row_ + tap_column) * stride_; }

  const micro::Isa& isa_;
  size_t corners_in_row_, stride_;
  // For each corner between taps, each output's sum of the weights above it and to its left. The taps that fall
  // inside the image are a rectangle, so four corners give their sum.
  std::vector<Sum> areas_;
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_CONV_ZERO_PADDING_H_
