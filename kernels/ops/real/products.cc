#include "kernels/ops/real/products.h"

#include <algorithm>
#include <cstring>

namespace bnnconv {
namespace {

// Instructions for each term of each output: the product, and a share of the loads.
double TermCost(const micro::ProductKernel& kernel, const RealProblem& problem) {
  constexpr double kLoads = 1.5;
  return (1 + kLoads / kernel.outputs) * RoundUp(problem.outputs, kernel.outputs) / problem.outputs;
}

// All outputs of a kernel read the same input, so they must be of one group.
const micro::ProductKernel& BestKernel(const micro::RealKernels& kernels, const RealProblem& problem, Words words) {
  const auto& choices = words == Words::kBytes ? kernels.dots : kernels.floats;
  const auto cost = [&](const micro::ProductKernel& kernel) {
    const bool fits = kernel.multiply && (problem.groups == 1 || problem.group_outputs() % kernel.outputs == 0);
    return std::pair(!fits, fits ? TermCost(kernel, problem) : 0);
  };
  return *std::min_element(std::begin(choices), std::end(choices), [&](auto& a, auto& b) { return cost(a) < cost(b); });
}

uint32_t PackWord(const Products::Weights& weights, Words words, int output, int row, int term) {
  uint32_t word = 0;
  if (words == Words::kFloats) {
    const float weight = weights(output, row, term);
    std::memcpy(&word, &weight, sizeof word);
  }
  for (int i = 0; words == Words::kBytes && i < micro::kWordBytes; ++i) {
    word |= (static_cast<int>(weights(output, row, term * micro::kWordBytes + i)) & 0xFFU) << 8 * i;
  }
  return word;
}

}  // namespace

Products::Products(const micro::RealKernels& kernels, const RealProblem& problem, Words words, const Planes& planes,
                   int rows, int64_t row_stride, const Weights& weights)
    : kernel_(BestKernel(kernels, problem, words)),
      outputs_(problem.outputs),
      group_outputs_(problem.group_outputs()),
      terms_(rows * Planes::RowTerms(problem, words)),
      group_bytes_(planes.group_bytes()) {
  const int row_terms = terms_ / rows;
  for (int phase = 0; phase < problem.phases(); ++phase) {
    for (int term = 0; term < terms_; ++term) {
      term_offsets_.push_back(
          static_cast<int32_t>(term / row_terms * row_stride + planes.Offset(phase, term % row_terms)));
    }
  }
  term_offsets_.push_back(0);

  weights_.resize(static_cast<size_t>(RoundUp(outputs_, kernel_.outputs)) * terms_ + micro::kMaxProductOutputs);
  uint32_t* to = weights_.data();
  for (int first = 0; first < outputs_; first += kernel_.outputs) {
    for (int term = 0; term < terms_; ++term) {
      for (int i = 0; i < kernel_.outputs; ++i)
        *to++ = PackWord(weights, words, first + i, term / row_terms, term % row_terms);
    }
  }
}

double Products::Cost(const micro::RealKernels& kernels, const RealProblem& problem, Words words, int rows) {
  constexpr double kToStore = 2;
  return TermCost(BestKernel(kernels, problem, words), problem) * rows * Planes::RowTerms(problem, words) + kToStore;
}

double Products::PackedBytes(const RealProblem& problem, int rows) {
  return 1.0 * micro::kWordBytes * RoundUp(problem.outputs, micro::kMaxProductOutputs) * rows * problem.row_depth();
}

void Products::Run(const RealLayout& layout, int first_output, int phase, const uint8_t* band, Span<micro::Spot> spots,
                   uint8_t* sums) const {
  const auto stride = static_cast<size_t>(layout.output_stride);
  sums += phase * layout.phase_stride;
  const int end = std::min(outputs_, first_output + layout.block_outputs);
  for (int output = first_output; output < end; output += kernel_.outputs, sums += kernel_.outputs * stride) {
    const int group = output < group_outputs_ ? 0 : output / group_outputs_;  // a division is slow on 32 bits
    kernel_.multiply({band + group * group_bytes_, spots.data, static_cast<int>(spots.size),
                      &term_offsets_[phase * terms_], terms_, &weights_[static_cast<size_t>(output) * terms_], sums,
                      stride});
  }
}

}  // namespace bnnconv
