// XOR, count and add, with every output of a block reading the same input. It has nothing to set up, so it wins
// where there are few pixels or few channels.
#include <cstring>

#include "kernels/ops/conv/counting.h"

namespace bnnconv {
namespace {

int TapTerms(const micro::PopcountKernel& kernel, const Filter& filter) {
  return DivideUp(filter.group_channels, 8 * kernel.unit_bytes);
}

class PopcountConvolver : public CountingConvolver {
 public:
  PopcountConvolver(const micro::Isa& isa, const Problem& problem)
      : CountingConvolver(problem.filter, isa.popcount.block_outputs, TapTerms(isa.popcount, problem.filter),
                          isa.popcount.unit_bytes),
        kernel_(isa.popcount),
        term_bytes_(kernel_.block_outputs * kernel_.unit_bytes),
        weights_(term_bytes_ * terms() * DivideUp(filter().outputs, kernel_.block_outputs)) {
    kernel_.unit_bytes == 2 ? Pack<uint16_t>() : Pack<uint32_t>();
  }

 private:
  size_t BlockOffset(int output) const { return term_bytes_ * terms() * (output / kernel_.block_outputs); }

  template <class Unit>
  void Pack() {
    constexpr int kUnitBits = 8 * sizeof(Unit);
    const Filter from = filter();
    for (int output = 0; output < from.outputs; ++output) {
      uint8_t* to = weights_.data() + BlockOffset(output);
      const size_t lane = output % kernel_.block_outputs * sizeof(Unit), stride = term_bytes_;
      for (int tap = 0; tap < from.taps; ++tap) {
        for (int channel = 0; channel < from.group_channels; channel += kUnitBits, to += stride) {
          const auto unit = static_cast<Unit>(from.Bits(output, tap, channel, kUnitBits));
          std::memcpy(to + lane, &unit, sizeof unit);
        }
      }
    }
  }

  void CountBlock(micro::CountArgs args, int first_output, int32_t* wide) const override {
    args.band += first_output / filter().group_outputs() * (filter().group_channels / 8);
    args.weights = weights_.data() + BlockOffset(first_output);
    if (!wide) return kernel_.count(args);
    const int slice_terms = kSliceBits / (8 * kernel_.unit_bytes);
    for (int first = 0; first < args.terms; first += slice_terms) {
      kernel_.count(Slice(args, first, slice_terms, term_bytes_));
      AddSlice(args, wide);
    }
  }

  micro::PopcountKernel kernel_;
  size_t term_bytes_;
  AlignedBytes weights_;
};

std::optional<Plan> PlanPopcount(const micro::Isa& isa, const Problem& problem) {
  const Filter& filter = problem.filter;
  const micro::PopcountKernel& kernel = isa.popcount;
  const bool groups_are_aligned =
      filter.group_channels % (8 * kernel.unit_bytes) == 0 && filter.group_outputs() % kernel.block_outputs == 0;
  if (filter.groups > 1 && !groups_are_aligned) return std::nullopt;
  const double terms = filter.taps * TapTerms(kernel, filter);
  const double blocks = static_cast<double>(RoundUp(filter.outputs, micro::kSkippedLanes)) / kernel.block_outputs;
  return Plan{problem.pixels() * blocks * (terms * isa.costs.popcount_term + isa.costs.popcount_block),
              terms * kernel.unit_bytes * RoundUp(filter.outputs, kernel.block_outputs),
              CountingConvolver::Limits(problem)};
}

}  // namespace

const Scheme kPopcountScheme = {{"popcount", [](const micro::Isa& isa) { return isa.popcount.count != nullptr; }},
                                PlanPopcount,
                                CreateConvolver<PopcountConvolver>};

}  // namespace bnnconv
