// One product for each weight: of floats in the scheme `direct`, and four int8 ones at once in `dot`.
#include "kernels/ops/real/products.h"
#include "kernels/ops/real/scheme.h"

namespace bnnconv {
namespace {

int64_t BandRows(const Axis& y, int sum_rows) { return int64_t{sum_rows - 1} * y.stride + y.span(); }

class DirectConvolver : public RealConvolver {
 public:
  DirectConvolver(const micro::RealKernels& kernels, const RealProblem& problem, const RealLayout& layout, Words words,
                  ScratchLayout& scratch)
      : y_(problem.y),
        layout_(layout),
        planes_(kernels, problem, layout, words, scratch),
        products_(kernels, problem, words,
                  {
                      .rows = y_.kernel,
                      .row_terms = Planes::RowTerms(problem, words),
                      .phases = layout.lane.phases,
                      .row_stride = y_.dilation * planes_.row_bytes(),
                      .plane_bytes = planes_.plane_bytes(),
                      .offset = [&](int phase, int term) { return planes_.Offset(phase, term); },
                      .weight = [&](int output, int row, int index) { return problem.Weight(output, row, index); },
                  }),
        spots_(layout.Spots(layout.sum_rows, y_.stride * planes_.row_bytes())) {
    scratch.Place(&band_, BandRows(y_, layout.sum_rows) * planes_.row_bytes());
  }

  void Fill(const RealTile& tile, const void* input, void* scratch) const override {
    for (int64_t row = 0; row < BandRows(y_, tile.sum_rows); ++row) {
      planes_.Fill(tile, y_.Start(tile.first_sum_row) + row, input, scratch,
                   band_.In(scratch) + row * planes_.row_bytes());
    }
  }

  void Convolve(const RealTile& tile, int first_output, int end_output, void* scratch, uint8_t* sums) const override {
    const Span<micro::Spot> spots = {spots_.data(), static_cast<size_t>(tile.sum_rows) * layout_.vectors};
    for (int phase = 0; phase < layout_.lane.phases; ++phase) {
      products_.Run(first_output, end_output, phase, band_.In(scratch), spots, sums + phase * layout_.phase_stride,
                    layout_.output_stride);
    }
  }

 private:
  Axis y_;
  RealLayout layout_;
  Planes planes_;
  Products products_;
  std::vector<micro::Spot> spots_;
  ScratchArray<uint8_t> band_;
};

template <Words kWords>
std::optional<RealPlan> PlanDirect(const micro::Isa& isa, const RealProblem& problem) {
  const bool is_int8 = problem.input_type == DataType::kInt8 && !problem.int8_filter.empty();
  if (kWords == Words::kBytes && (!is_int8 || problem.groups > 1 || problem.x.dilation > 1)) return std::nullopt;
  const micro::RealKernels& kernels = isa.real();
  const Lane lane(problem, 1);
  const int terms = problem.y.kernel * Planes::RowTerms(problem, kWords);
  const RowCosts costs = {
      .step_rows = 1,
      .spare_rows = 0,
      .step_calls = 0,
      .vector = Products::Cost(kernels, problem, kWords, terms),
      .step_rows_in = static_cast<double>(problem.y.stride),
      .extra_rows_in = static_cast<double>(problem.y.span() - problem.y.stride),
      .weight_bytes = Products::PackedBytes(problem, terms),
      .row_in_planes = static_cast<double>(Planes::Count(problem, lane, kWords)),
      .row_in = Planes::Cost(problem, lane, kernels.lanes, kWords),
  };
  return RealPlan(problem, lane, kernels, costs);
}

template <Words kWords>
std::unique_ptr<RealConvolver> CreateDirect(const micro::RealKernels& kernels, const RealProblem& problem,
                                            const RealLayout& layout, ScratchLayout& scratch) {
  return std::make_unique<DirectConvolver>(kernels, problem, layout, kWords, scratch);
}

}  // namespace

const RealScheme kDirectScheme = {{"direct", [](const micro::Isa& /*isa*/) { return true; }},
                                  PlanDirect<Words::kFloats>,
                                  CreateDirect<Words::kFloats>};

const RealScheme kDotScheme = {{"dot", [](const micro::Isa& isa) { return isa.real().dots[1].multiply != nullptr; }},
                               PlanDirect<Words::kBytes>,
                               CreateDirect<Words::kBytes>};

}  // namespace bnnconv
