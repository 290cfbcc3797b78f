// Winograd's algorithm down the columns: eight products make several rows of sums.
//
// A kernel of stride s is s kernels of stride 1, its strands, each on every s-th row. Their products add up at each
// point, so the sums are transformed back once. Along the rows the convolution is direct.
#include <algorithm>
#include <cmath>

#include "kernels/ops/real/products.h"
#include "kernels/ops/real/scheme.h"

namespace bnnconv {
namespace {

using micro::kFinitePoints;
using micro::kPoints;

struct Strands {
  explicit Strands(const Axis& y)
      : count(y.stride),
        taps(DivideUp(y.kernel, y.stride)),
        step_rows(kPoints + 1 - taps),
        longest(y.kernel - (taps - 1) * y.stride) {}

  // The weight at infinity is the last tap's, which a shorter strand lacks.
  int At(int point) const { return point < kPoints - 1 ? count : longest; }

  int count, taps, step_rows, longest;
};

// A strand's weights are the coefficients of a polynomial. This is its value, scaled as Lagrange's formula needs.
float WeightAt(const RealProblem& problem, const Strands& strands, int point, int output, int strand, int index) {
  const auto tap = [&](int i) { return problem.Weight(output, strand + i * strands.count, index); };
  if (point == kPoints - 1) return tap(strands.taps - 1);
  double value = 0, scale = 1;
  for (int i = strands.taps - 1; i >= 0; --i) value = value * kFinitePoints[point] + tap(i);
  for (int other = 0; other < kPoints - 1; ++other)
    scale *= other == point ? 1 : kFinitePoints[point] - kFinitePoints[other];
  return static_cast<float>(value / scale);
}

// The band is [step][strand][point], of rows of planes.
class WinogradConvolver : public RealConvolver {
 public:
  WinogradConvolver(const micro::RealKernels& kernels, const RealProblem& problem, const RealLayout& layout,
                    ScratchLayout& scratch)
      : kernels_(kernels),
        problem_(problem),
        layout_(layout),
        strands_(problem.y),
        planes_(kernels, problem, layout, Words::kFloats, scratch),
        strand_bytes_(kPoints * planes_.row_bytes()),
        spots_(layout.Spots(1, 0)) {
    points_.reserve(kPoints);
    for (int point = 0; point < kPoints; ++point) {
      points_.emplace_back(
          kernels, problem, Words::kFloats, planes_, strands_.At(point), strand_bytes_,
          [&](int output, int strand, int index) { return WeightAt(problem, strands_, point, output, strand, index); });
    }
    scratch.Place(&band_, DivideUp(layout.sum_rows, strands_.step_rows) * strands_.count * strand_bytes_);
  }

  void Fill(const RealTile& tile, const void* input, void* scratch) const override {
    uint8_t* to = band_.In(scratch);
    for (int first = 0; first < tile.sum_rows; first += strands_.step_rows) {
      for (int strand = 0; strand < strands_.count; ++strand, to += strand_bytes_) {
        const int64_t top = problem_.y.Start(tile.first_sum_row + first) + strand;
        for (int i = 0; i < kPoints; ++i)
          planes_.Fill(tile, top + i * strands_.count, input, scratch, to + i * planes_.row_bytes());
        kernels_.to_points(to, planes_.row_bytes());
      }
    }
  }

  void Convolve(const RealTile& tile, int first_output, void* scratch, uint8_t* sums) const override {
    const uint8_t* band = band_.In(scratch);
    for (int row = 0; row < tile.sum_rows; row += strands_.step_rows, band += strands_.count * strand_bytes_) {
      Step(first_output, band, {spots_.data(), spots_.size()}, sums + row * layout_.row_stride);
    }
  }

 private:
  void Step(int first_output, const uint8_t* band, Span<micro::Spot> spots, uint8_t* sums) const {
    for (int point = 0; point < kPoints; ++point) {
      for (int phase = 0; phase < problem_.phases(); ++phase) {
        points_[point].Run(layout_, first_output, phase, band + point * planes_.row_bytes(), spots,
                           sums + point * layout_.row_stride);
      }
    }
    for (int phase = 0; phase < problem_.phases(); ++phase) {
      kernels_.from_points({sums + phase * layout_.phase_stride, spots.data, static_cast<int>(spots.size),
                            std::min(layout_.block_outputs, problem_.outputs - first_output),
                            static_cast<size_t>(layout_.output_stride), static_cast<size_t>(layout_.row_stride),
                            strands_.step_rows});
    }
  }

  const micro::RealKernels& kernels_;
  const RealProblem& problem_;
  RealLayout layout_;
  Strands strands_;
  Planes planes_;
  int64_t strand_bytes_;
  std::vector<micro::Spot> spots_;
  std::vector<Products> points_;
  ScratchArray<uint8_t> band_;
};

std::optional<RealPlan> PlanWinograd(const micro::Isa& isa, const RealProblem& problem) {
  const Strands strands(problem.y);
  if (problem.has_ties || problem.y.dilation > 1 || strands.taps < 2 || strands.step_rows < micro::kFewestPointRows) {
    return std::nullopt;
  }
  const micro::RealKernels& kernels = isa.real();
  constexpr double kFromPoints = 34, kToPointsOverFill = 1.0;  // for a step's vector, and for a row of the band
  double step = kFromPoints;
  for (int point = 0; point < kPoints; ++point)
    step += Products::Cost(kernels, problem, Words::kFloats, strands.At(point));
  const RowCosts costs = {
      .step_rows = strands.step_rows,
      .spare_rows = kPoints - strands.step_rows,
      .vector = step / strands.step_rows,
      .step_rows_in = 1.0 * kPoints * strands.count,
      .extra_rows_in = 0,
      .row_in = (1 + kToPointsOverFill) * Planes::Cost(problem, kernels.lanes, Words::kFloats),
  };
  return RealPlan(RealLayout(problem, kernels.lanes, costs), Products::PackedBytes(problem, kPoints * strands.count));
}

std::unique_ptr<RealConvolver> CreateWinograd(const micro::RealKernels& kernels, const RealProblem& problem,
                                              const RealLayout& layout, ScratchLayout& scratch) {
  return std::make_unique<WinogradConvolver>(kernels, problem, layout, scratch);
}

}  // namespace

const RealScheme kWinogradScheme = {
    {"winograd", [](const micro::Isa& /*isa*/) { return true; }}, PlanWinograd, CreateWinograd};

}  // namespace bnnconv
