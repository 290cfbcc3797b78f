// Winograd's algorithm, in which eight products make several sums.
//
// The scheme `winograd` transforms down the columns, and is direct along the rows. `winograd_2d` transforms those too,
// which halves the products again, but needs a wide image and many outputs to pay for its lanes and its transforms.
#include <algorithm>
#include <array>
#include <cstring>

#include "kernels/ops/real/products.h"
#include "kernels/ops/real/scheme.h"
#include "kernels/ops/real/strands.h"

namespace bnnconv {
namespace {

using micro::kPoints;
using PointOffsets = std::array<ptrdiff_t, kPoints>;

// In instructions, for a vector at each point.
constexpr double kToPoints = 42, kFromPoints = 34;

Strands Down(const RealProblem& problem) { return {problem.y, 1}; }
Strands Across(const RealProblem& problem) { return {problem.x, problem.pool_x.stride}; }

// The band is [step][strand][point], of rows.
class WinogradConvolver : public RealConvolver {
 public:
  void Fill(const RealTile& tile, const void* input, void* scratch) const override {
    uint8_t* to = band_.In(scratch);
    for (int first = 0; first < tile.sum_rows; first += down_.sums) {
      for (int strand = 0; strand < down_.count; ++strand, to += strand_bytes()) {
        FillStrand(tile, problem_.y.Start(tile.first_sum_row + first) + strand, input, scratch, to);
      }
    }
  }

  // A step's products take the place of its sums and of the next rows, until they are transformed.
  void Convolve(const RealTile& tile, int first_output, int end_output, void* scratch, uint8_t* sums) const override {
    const uint8_t* band = band_.In(scratch);
    const auto row_stride = static_cast<size_t>(layout_.row_stride),
               stride = static_cast<size_t>(layout_.output_stride);
    for (int row = 0; row < tile.sum_rows; row += down_.sums) {
      for (int point = 0; point < kPoints; ++point) {
        MultiplyRow(point, first_output, end_output, band + point * row_bytes_, scratch, sums + point * row_stride);
      }
      for (int phase = 0; phase < layout_.lane.phases; ++phase) {
        uint8_t* run = sums + phase * layout_.phase_stride;
        kernels_.from_points({run, row_stride, stride, run, row_stride, stride, layout_.run_bytes(),
                              end_output - first_output, down_.sums});
      }
      band += down_.count * strand_bytes();
      sums += down_.sums * row_stride;
    }
  }

 protected:
  // With `row_bytes` of 0, a row of the band is one of the planes.
  WinogradConvolver(const micro::RealKernels& kernels, const RealProblem& problem, const RealLayout& layout,
                    int64_t row_bytes, ScratchLayout& scratch)
      : kernels_(kernels),
        problem_(problem),
        layout_(layout),
        down_(Down(problem)),
        planes_(kernels, problem, layout, Words::kFloats, scratch),
        row_bytes_(row_bytes ? row_bytes : planes_.row_bytes()),
        spots_(layout.Spots(1, 0)) {
    scratch.Place(&band_, DivideUp(layout.sum_rows, down_.sums) * down_.count * strand_bytes());
  }

  // Writes a row for each point, from the strand's rows of the input.
  virtual void FillStrand(const RealTile& tile, int64_t top, const void* input, void* scratch, uint8_t* to) const = 0;
  // Writes a point's products as a row of sums.
  virtual void MultiplyRow(int point, int first_output, int end_output, const uint8_t* band, void* scratch,
                           uint8_t* sums) const = 0;

  // Those rows, as planes.
  void FillPlanes(const RealTile& tile, int64_t top, const void* input, void* scratch, uint8_t* to) const {
    const auto bytes = static_cast<size_t>(planes_.row_bytes());
    PointOffsets rows = {};
    for (int i = 0; i < kPoints; ++i) {
      rows[i] = static_cast<ptrdiff_t>(i * bytes);
      planes_.Fill(tile, top + i * down_.count, input, scratch, to + rows[i]);
    }
    kernels_.to_points({to, rows.data(), to, bytes, bytes});
  }

  double WeightDown(int point, int output, int strand, int index) const {
    return down_.Weight(point, strand, [&](int row) { return problem_.Weight(output, row, index); });
  }

  int64_t strand_bytes() const { return kPoints * row_bytes_; }
  Span<micro::Spot> spots() const { return {spots_.data(), spots_.size()}; }

  const micro::RealKernels& kernels_;
  const RealProblem& problem_;
  RealLayout layout_;
  Strands down_;
  Planes planes_;
  int64_t row_bytes_;

 private:
  std::vector<micro::Spot> spots_;
  ScratchArray<uint8_t> band_;
};

class ColumnConvolver : public WinogradConvolver {
 public:
  ColumnConvolver(const micro::RealKernels& kernels, const RealProblem& problem, const RealLayout& layout,
                  ScratchLayout& scratch)
      : WinogradConvolver(kernels, problem, layout, 0, scratch) {
    points_.reserve(kPoints);
    for (int point = 0; point < kPoints; ++point) {
      const Terms terms = {
          .rows = down_.At(point),
          .row_terms = problem.row_depth(),
          .phases = layout.lane.phases,
          .row_stride = strand_bytes(),
          .plane_bytes = planes_.plane_bytes(),
          .offset = [&](int phase, int term) { return planes_.Offset(phase, term); },
          .weight = [&](int output, int strand, int index) { return WeightDown(point, output, strand, index); },
      };
      points_.emplace_back(kernels, problem, Words::kFloats, terms);
    }
  }

 private:
  void FillStrand(const RealTile& tile, int64_t top, const void* input, void* scratch, uint8_t* to) const override {
    FillPlanes(tile, top, input, scratch, to);
  }

  void MultiplyRow(int point, int first_output, int end_output, const uint8_t* band, void* /*scratch*/,
                   uint8_t* sums) const override {
    for (int phase = 0; phase < layout_.lane.phases; ++phase) {
      points_[point].Run(first_output, end_output, phase, band, spots(), sums + phase * layout_.phase_stride,
                         layout_.output_stride);
    }
  }

  std::vector<Products> points_;
};

// A row of the band is [point across][strand across][channel][lane].
class SquareConvolver : public WinogradConvolver {
 public:
  SquareConvolver(const micro::RealKernels& kernels, const RealProblem& problem, const RealLayout& layout,
                  ScratchLayout& scratch)
      : WinogradConvolver(kernels, problem, layout,
                          int64_t{kPoints} * problem.x.stride * problem.channels * layout.run_bytes(), scratch),
        across_(Across(problem)),
        points_across_(across_.longest > 0 ? kPoints : kPoints - 1) {
    for (int plane = 0; plane < across_.count * problem.channels; ++plane) {
      PointOffsets& offsets = inputs_.emplace_back();
      for (int i = 0; i < kPoints; ++i)
        offsets[i] = planes_.ValueOffset(i * across_.count + plane / problem.channels, plane % problem.channels);
    }
    points_.reserve(kPoints * points_across_);
    for (int point = 0; point < kPoints; ++point) Pack(point);
    scratch.Place(&planes_down_, kPoints * planes_.row_bytes());
    scratch.Place(&products_, static_cast<int64_t>(layout.run_bytes()) * kPoints * layout.block_outputs);
  }

 private:
  void Pack(int down) {
    const int channels = problem_.group_channels(), row_depth = problem_.row_depth();
    std::vector<double> weights;  // [output][strand down][index], which all points across share
    for (int output = 0; output < problem_.outputs; ++output) {
      for (int i = 0; i < down_.count * row_depth; ++i)
        weights.push_back(WeightDown(down, output, i / row_depth, i % row_depth));
    }
    const auto run = static_cast<int64_t>(layout_.run_bytes());
    for (int across = 0; across < points_across_; ++across) {
      const auto offset = [&](int /*phase*/, int term) {
        return ((across * across_.count + term / channels) * problem_.channels + term % channels) * run;
      };
      const auto weight = [&](int output, int strand, int term) {
        return across_.Weight(across, term / channels, [&](int column) {
          const size_t row = static_cast<size_t>(output) * down_.count + strand;
          return output < problem_.outputs && column < problem_.x.kernel
                     ? weights[row * row_depth + column * channels + term % channels]
                     : 0;
        });
      };
      points_.emplace_back(
          kernels_, problem_, Words::kFloats,
          Terms{down_.At(down), across_.At(across) * channels, 1, strand_bytes(), run, offset, weight});
    }
  }

  void FillStrand(const RealTile& tile, int64_t top, const void* input, void* scratch, uint8_t* to) const override {
    const uint8_t* from = planes_down_.In(scratch);
    FillPlanes(tile, top, input, scratch, planes_down_.In(scratch));
    const size_t run = layout_.run_bytes();
    for (int point = 0; point < kPoints; ++point, from += planes_.row_bytes(), to += row_bytes_) {
      for (size_t i = 0; i < inputs_.size(); ++i)
        kernels_.to_points({from, inputs_[i].data(), to + i * run, inputs_.size() * run, run});
    }
  }

  void MultiplyRow(int point, int first_output, int end_output, const uint8_t* band, void* scratch,
                   uint8_t* sums) const override {
    const size_t run = layout_.run_bytes(), point_stride = layout_.block_outputs * run;
    uint8_t* const products = products_.In(scratch);
    for (int i = 0; i < points_across_; ++i) {
      points_[point * points_across_ + i].Run(first_output, end_output, 0, band, spots(), products + i * point_stride,
                                              run);
    }
    if (point == 0 && points_across_ < kPoints) std::memset(products + points_across_ * point_stride, 0, point_stride);
    kernels_.from_points({products, point_stride, run, sums, static_cast<size_t>(layout_.phase_stride),
                          static_cast<size_t>(layout_.output_stride), run, end_output - first_output, across_.sums});
  }

  Strands across_;
  int points_across_;
  std::vector<PointOffsets> inputs_;  // of each strand and channel, in a row of planes
  std::vector<Products> points_;      // [point down][point across]
  ScratchArray<uint8_t> planes_down_, products_;
};

// `row` is the cost of MultiplyRow for one phase and one output, given how many strands have products.
template <class F>
RowCosts CostsOf(const RealProblem& problem, const Lane& lane, int lanes, int row_calls, F row) {
  const Strands down = Down(problem);
  const int planes = Planes::Count(problem, lane, Words::kFloats);
  double step = kFromPoints;
  for (int point = 0; point < kPoints; ++point) step += row(down.At(point));
  return {
      .step_rows = down.sums,
      .spare_rows = kPoints - down.sums,
      .step_calls = kPoints * row_calls,
      .vector = step / down.sums,
      .step_rows_in = 1.0 * kPoints * down.count,
      .extra_rows_in = 0,
      .weight_bytes = 0,
      .row_in_planes = static_cast<double>(planes),
      .row_in = Planes::Cost(problem, lane, lanes, Words::kFloats) + kToPoints / kPoints * planes,
  };
}

std::optional<RealPlan> PlanColumns(const micro::Isa& isa, const RealProblem& problem) {
  if (problem.has_ties || !Down(problem).is_possible) return std::nullopt;
  const micro::RealKernels& kernels = isa.real();
  const Lane lane(problem, 1);
  RowCosts costs = CostsOf(problem, lane, kernels.lanes, lane.phases, [&](int strands) {
    return Products::Cost(kernels, problem, Words::kFloats, strands * problem.row_depth());
  });
  costs.weight_bytes = Products::PackedBytes(problem, 1.0 * kPoints * problem.y.stride * problem.row_depth());
  return RealPlan(problem, lane, kernels, costs);
}

std::optional<RealPlan> PlanSquares(const micro::Isa& isa, const RealProblem& problem) {
  const Strands across = Across(problem);
  if (problem.has_ties || !Down(problem).is_possible || !across.is_possible) return std::nullopt;
  const micro::RealKernels& kernels = isa.real();
  Lane lane(problem, across.sums / problem.pool_x.stride);
  lane.phases = across.sums;
  lane.pixels = kPoints * across.count;
  RowCosts costs = CostsOf(problem, lane, kernels.lanes, kPoints + 1, [&](int strands) {
    double cost = kFromPoints;
    for (int point = 0; point < kPoints; ++point) {
      cost += Products::Cost(kernels, problem, Words::kFloats, strands * across.At(point) * problem.group_channels());
    }
    return cost / across.sums;
  });
  costs.row_in_planes = 1.0 * kPoints * across.count * problem.channels;
  costs.row_in += kToPoints / kPoints * costs.row_in_planes;
  costs.weight_bytes =
      Products::PackedBytes(problem, costs.row_in_planes / problem.groups * kPoints * problem.y.stride);
  return RealPlan(problem, lane, kernels, costs);
}

template <class T>
std::unique_ptr<RealConvolver> Create(const micro::RealKernels& kernels, const RealProblem& problem,
                                      const RealLayout& layout, ScratchLayout& scratch) {
  return std::make_unique<T>(kernels, problem, layout, scratch);
}

bool IsOffered(const micro::Isa& /*isa*/) { return true; }

}  // namespace

const RealScheme kWinogradScheme = {{"winograd", IsOffered}, PlanColumns, Create<ColumnConvolver>};
const RealScheme kWinograd2dScheme = {{"winograd_2d", IsOffered}, PlanSquares, Create<SquareConvolver>};

}  // namespace bnnconv
