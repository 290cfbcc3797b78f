// For depthwise and grouped convolutions, where the outputs of one vector read different channels. A byte shuffle
// brings each lane a byte that holds some of its group, and a mask drops the other groups' bits.
#include <algorithm>
#include <vector>

#include "kernels/ops/conv/counting.h"

namespace bnnconv {
namespace {

constexpr int kWindowBytes = 16;

class ShuffleConvolver : public CountingConvolver {
 public:
  ShuffleConvolver(const micro::Isa& isa, const Problem& problem)
      : CountingConvolver(problem.filter, isa.shuffle.block_outputs, 1, 0), kernel_(isa.shuffle) {
    for (int output = 0; output < filter().outputs; output += kernel_.block_outputs) {
      first_steps_.push_back(window_offsets_.size());
      PackBlock(output);
    }
    first_steps_.push_back(window_offsets_.size());
    selectors_.shrink_to_fit();
    weights_.shrink_to_fit();
  }

 private:
  // Each step puts its window at the lowest channel that is still unread, and serves every lane that it reaches.
  void PackBlock(int first_output) {
    const Filter& from = filter();
    const int lanes = kernel_.block_outputs, outputs = std::min(lanes, from.outputs - first_output);
    std::vector<int> done(outputs, 0);  // channels of each lane's group
    const auto next_channel = [&](int lane) {
      return (first_output + lane) / from.group_outputs() * from.group_channels + done[lane];
    };
    for (int lowest = 0; lowest < outputs;) {
      const int window = next_channel(lowest) / 8;
      window_offsets_.push_back(window);
      uint8_t* selectors = &*selectors_.insert(selectors_.end(), 2 * lanes, 0);
      uint8_t* weights = &*weights_.insert(weights_.end(), from.taps * lanes, 0);
      for (int lane = lowest; lane < outputs; ++lane) {
        const int byte = next_channel(lane) / 8 - window, shift = next_channel(lane) % 8;
        const int count = std::min(8 - shift, from.group_channels - done[lane]);
        if (count == 0 || byte >= kWindowBytes) continue;
        selectors[lane] = static_cast<uint8_t>(byte);
        selectors[lanes + lane] = static_cast<uint8_t>(LowBits(count) << shift);
        for (int tap = 0; tap < from.taps; ++tap) {
          weights[tap * lanes + lane] =
              static_cast<uint8_t>(from.Bits(first_output + lane, tap, done[lane], count) << shift);
        }
        done[lane] += count;
      }
      while (lowest < outputs && done[lowest] == from.group_channels) ++lowest;
    }
  }

  void CountBlock(micro::CountArgs args, int first_output, int32_t* wide) const override {
    const size_t lanes = kernel_.block_outputs, block = first_output / lanes;
    const auto steps_from = [&](size_t step, size_t count) {
      args.weights = &weights_[step * args.terms * lanes];
      return micro::ShuffleSteps{&window_offsets_[step], &selectors_[step * 2 * lanes], static_cast<int>(count)};
    };
    const size_t end = first_steps_[block + 1];
    if (!wide) {
      const micro::ShuffleSteps steps = steps_from(first_steps_[block], end - first_steps_[block]);
      return kernel_.count(args, steps);
    }
    constexpr int kSliceTerms = kSliceBits / 8;
    const size_t slice_steps = std::max(1, kSliceTerms / args.terms);
    for (size_t step = first_steps_[block]; step < end; step += slice_steps) {
      const micro::ShuffleSteps steps = steps_from(step, std::min(slice_steps, end - step));
      for (int first = 0; first < args.terms; first += kSliceTerms) {
        kernel_.count(Slice(args, first, kSliceTerms, lanes), steps);
        AddSlice(args, wide);
      }
    }
  }

  micro::ShuffleKernel kernel_;
  std::vector<size_t> first_steps_;  // of each block, and one past the last
  std::vector<int32_t> window_offsets_;
  std::vector<uint8_t> selectors_, weights_;
};

std::optional<Plan> PlanShuffle(const micro::Isa& isa, const Problem& problem) {
  const Filter& filter = problem.filter;
  const int lanes = isa.shuffle.block_outputs;
  const int groups = std::min(DivideUp(lanes, filter.group_outputs()), filter.groups);
  const int windows = std::min(groups, DivideUp(groups * filter.group_channels, 8 * kWindowBytes));
  const double steps = static_cast<double>(windows) * DivideUp(filter.group_channels, 8);
  const double terms = steps * filter.taps * DivideUp(filter.outputs, lanes);
  const double cycles = terms * isa.costs.shuffle_term + isa.costs.popcount_block * DivideUp(filter.outputs, lanes);
  return Plan{problem.pixels() * cycles, terms * lanes, CountingConvolver::Limits(problem)};
}

}  // namespace

const Scheme kShuffleScheme = {{"shuffle", [](const micro::Isa& isa) { return isa.shuffle.count != nullptr; }},
                               PlanShuffle,
                               CreateConvolver<ShuffleConvolver>};

}  // namespace bnnconv
