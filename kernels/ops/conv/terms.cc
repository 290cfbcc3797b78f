#include "kernels/ops/conv/terms.h"

#include <utility>

namespace bnnconv {
namespace {

using Signs = std::vector<std::pair<Sign, int>>;  // each with its factor

template <Sign kSign>
void Extract(const uint32_t* from, int planes, size_t words, size_t rows, uint32_t* to) {
  for (size_t row = 0; row < rows; ++row, from += planes * words) {
    for (size_t word = 0; word < words; ++word) *to++ = SignOf<kSign>(from + word, words, planes);
  }
}

}  // namespace

void ExtractSigns(Sign sign, const uint32_t* from, int planes, size_t words, size_t rows, uint32_t* to) {
  constexpr decltype(&Extract<Sign::kFirst>) kLoops[] = {Extract<Sign::kFirst>,    Extract<Sign::kSecond>,
                                                         Extract<Sign::kLarger>,   Extract<Sign::kSmaller>,
                                                         Extract<Sign::kMajority>, Extract<Sign::kProduct>};
  kLoops[static_cast<size_t>(sign)](from, planes, words, rows, to);
}

Terms::Terms(int planes, int weight_levels, int groups, bool whole_weights)
    : is_karatsuba(planes == 2 && weight_levels == 3 && groups == 1 && !whole_weights) {
  if (is_karatsuba) {
    terms = {
        {Sign::kLarger, Sign::kLarger, 2}, {Sign::kSmaller, Sign::kSmaller, 2}, {Sign::kProduct, Sign::kProduct, -1}};
    return;
  }
  const Signs one = {{Sign::kFirst, 1}}, two = {{Sign::kFirst, 1}, {Sign::kSecond, 1}};
  const Signs inputs[] = {one, two, {{Sign::kMajority, 2}, {Sign::kProduct, 1}}};  // the last is a full adder
  const Signs weights[] = {one, two, {{Sign::kFirst, 2}, {Sign::kSecond, 1}}};
  for (const auto& [input, input_factor] : inputs[planes - 1]) {
    for (const auto& [weight, weight_factor] : weights[whole_weights ? 0 : weight_levels - 2]) {
      terms.push_back({input, weight, input_factor * weight_factor});
    }
  }
}

}  // namespace bnnconv
