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

uint32_t PackWord(const Terms& terms, Words words, int output, int row, int term) {
  uint32_t word = 0;
  if (words == Words::kFloats) {
    const float weight = terms.weight(output, row, term);
    std::memcpy(&word, &weight, sizeof word);
  }
  for (int i = 0; words == Words::kBytes && i < micro::kWordBytes; ++i) {
    word |= (static_cast<int>(terms.weight(output, row, term * micro::kWordBytes + i)) & 0xFFU) << 8 * i;
  }
  return word;
}

}  // namespace

Products::Products(const micro::RealKernels& kernels, const RealProblem& problem, Words words, const Terms& terms)
    : kernel_(BestKernel(kernels, problem, words)),
      group_outputs_(problem.group_outputs()),
      terms_(terms.rows * terms.row_terms),
      group_bytes_(problem.group_channels() * terms.plane_bytes) {
  for (int phase = 0; phase < terms.phases; ++phase) {
    for (int i = 0; i < terms_; ++i) {
      term_offsets_.push_back(
          static_cast<int32_t>(i / terms.row_terms * terms.row_stride + terms.offset(phase, i % terms.row_terms)));
    }
  }
  term_offsets_.push_back(0);

  weights_.resize(static_cast<size_t>(RoundUp(problem.outputs, kernel_.outputs)) * terms_ + micro::kMaxProductOutputs);
  uint32_t* to = weights_.data();
  for (int first = 0; first < problem.outputs; first += kernel_.outputs) {
    for (int i = 0; i < terms_; ++i) {
      for (int output = first; output < first + kernel_.outputs; ++output) {
        *to++ = PackWord(terms, words, output, i / terms.row_terms, i % terms.row_terms);
      }
    }
  }
}

double Products::Cost(const micro::RealKernels& kernels, const RealProblem& problem, Words words, int terms) {
  constexpr double kToStore = 2;
  return TermCost(BestKernel(kernels, problem, words), problem) * terms + kToStore;
}

double Products::PackedBytes(const RealProblem& problem, double terms) {
  return terms * micro::kWordBytes * RoundUp(problem.outputs, micro::kMaxProductOutputs);
}

void Products::Run(int first, int end, int phase, const uint8_t* band, Span<micro::Spot> spots, uint8_t* sums,
                   size_t output_stride) const {
  for (int output = first; output < end; output += kernel_.outputs, sums += kernel_.outputs * output_stride) {
    const int group = output < group_outputs_ ? 0 : output / group_outputs_;  // a division is slow on 32 bits
    kernel_.multiply({band + group * group_bytes_, spots.data, static_cast<int>(spots.size),
                      &term_offsets_[phase * terms_], terms_, &weights_[static_cast<size_t>(output) * terms_], sums,
                      output_stride});
  }
}

}  // namespace bnnconv
