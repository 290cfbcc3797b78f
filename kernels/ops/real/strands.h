// One axis of a kernel, as Winograd's algorithm sees it.
#ifndef KERNELS_OPS_REAL_STRANDS_H_
#define KERNELS_OPS_REAL_STRANDS_H_

#include <algorithm>

#include "kernels/micro/real.h"
#include "kernels/ops/shapes.h"

namespace bnnconv {

// A kernel of stride s is s kernels of stride 1, its strands, each on every s-th input. Their products add up at each
// point, so the sums are transformed back only once.
struct Strands {
  // A step gives a multiple of `multiple` sums.
  Strands(const Axis& axis, int multiple)
      : count(axis.stride),
        sums((micro::kPoints + 1 - DivideUp(axis.kernel, count)) / multiple * multiple),
        taps(micro::kPoints + 1 - sums),
        longest(std::max(axis.kernel - (taps - 1) * count, 0)),
        is_possible(axis.dilation == 1 && axis.kernel > count && sums >= micro::kFewestPointSums) {}

  // How many have products at a point. The weight at infinity is the last tap's, which a shorter strand lacks.
  int At(int point) const { return point < micro::kPoints - 1 ? count : longest; }

  // A strand's weights are the coefficients of a polynomial. This is its value, scaled as Lagrange's formula needs.
  // `weight` takes a tap of the whole kernel, and gives 0 past the last.
  template <class F>
  double Weight(int point, int strand, F weight) const {
    using micro::kFinitePoints;
    if (point == micro::kPoints - 1) return weight(strand + (taps - 1) * count);
    double value = 0, scale = 1;
    for (int tap = taps - 1; tap >= 0; --tap) value = value * kFinitePoints[point] + weight(strand + tap * count);
    for (const double other : kFinitePoints) scale *= other == kFinitePoints[point] ? 1 : kFinitePoints[point] - other;
    return value / scale;
  }

  int count, sums, taps, longest;
  bool is_possible;
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_REAL_STRANDS_H_
