#include "kernels/ops/conv/zero_padding.h"

#include <algorithm>

namespace bnnconv {
namespace {

void Apply(const micro::Isa& isa, const micro::Correction<int16_t>& correction) { isa.correct(correction); }

void Apply(const micro::Isa& /*isa*/, const micro::Correction<int32_t>& c) {
  for (int pixel = 0; pixel < c.pixels; ++pixel) {
    for (int i = 0; i < c.outputs; ++i) {
      c.sums[pixel * c.sums_stride + i] += c.plus[0][i] + c.plus[1][i] - c.minus[0][i] - c.minus[1][i] - c.minus[2][i];
    }
  }
}

}  // namespace

template <class Sum>
int64_t ZeroPadding<Sum>::Bytes(const Problem& problem) {
  const int64_t corners = int64_t{problem.y.kernel + 1} * (problem.x.kernel + 1);
  return corners * RoundUp(problem.filter.outputs, 32) * int64_t{sizeof(Sum)};
}

template <class Sum>
ZeroPadding<Sum>::ZeroPadding(const micro::Isa& isa, const Problem& problem)
    : isa_(isa),
      corners_in_row_(problem.x.kernel + 1),
      stride_(RoundUp(problem.filter.outputs, 32)),
      areas_(static_cast<size_t>(Bytes(problem)) / sizeof(Sum)) {
  const Filter& filter = problem.filter;
  for (int output = 0; output < filter.outputs; ++output) {
    for (int row = 0, tap = 0; row < problem.y.kernel; ++row) {
      int in_row = 0;
      for (int column = 0; column < problem.x.kernel; ++column, ++tap) {
        in_row += filter.Sum(output, tap);
        areas_[Corner(row + 1, column + 1) + output] =
            static_cast<Sum>(areas_[Corner(row, column + 1) + output] + in_row);
      }
    }
  }
}

template <class Sum>
void ZeroPadding<Sum>::Correct(const Problem& problem, int row, int column, const SumBlock<Sum>& block) const {
  const Axis &y = problem.y, &x = problem.x;
  const Inside rows(y.Start(row), y.dilation, y.kernel, y.input);
  const Sum* areas = areas_.data() + block.first_output;
  const auto apply = [&](int first, int pixels, int left, int right) {
    Apply(isa_,
          {{areas + Corner(rows.end, right), areas + Corner(rows.first, left)},
           {areas + Corner(rows.first, right), areas + Corner(rows.end, left), areas + Corner(y.kernel, x.kernel)},
           block.sums + first * block.stride,
           block.stride,
           pixels,
           block.outputs});
  };
  const auto correct_if_cut = [&](int pixel) {
    const Inside columns(x.Start(column + pixel), x.dilation, x.kernel, x.input);
    const bool is_cut = columns.end - columns.first < x.kernel;
    if (is_cut) apply(pixel, 1, columns.first, columns.end);
    return is_cut;
  };
  int first = 0, end = block.pixels;
  while (first < end && correct_if_cut(first)) ++first;
  while (first < end && correct_if_cut(end - 1)) --end;
  if (first < end && rows.end - rows.first < y.kernel) apply(first, end - first, 0, x.kernel);
}

template class ZeroPadding<int16_t>;
template class ZeroPadding<int32_t>;

}  // namespace bnnconv
