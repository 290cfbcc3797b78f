// How a product of ternary or 2-bit values splits into products of signs. docs/kernels.md has the algebra.
#ifndef KERNELS_OPS_CONV_TERMS_H_
#define KERNELS_OPS_CONV_TERMS_H_

#include <cstddef>
#include <cstdint>
#include <vector>

namespace bnnconv {

// A sign that is a function of a value's planes. A set bit is -1.
enum class Sign : uint8_t { kFirst, kSecond, kLarger, kSmaller, kMajority, kProduct };

// `planes` are `count` words that lie `stride` apart. Bits that are clear in all of them stay clear.
template <Sign kSign>
uint32_t SignOf(const uint32_t* planes, size_t stride, int count) {
  const uint32_t a = planes[0], b = count > 1 ? planes[stride] : 0, c = count > 2 ? planes[2 * stride] : 0;
  if constexpr (kSign == Sign::kFirst) return a;
  if constexpr (kSign == Sign::kSecond) return b;
  if constexpr (kSign == Sign::kLarger) return a & b;
  if constexpr (kSign == Sign::kSmaller) return a | b;
  if constexpr (kSign == Sign::kMajority) return (a & b) | (c & (a ^ b));
  return a ^ b ^ c;
}

// Writes one sign for each of `rows` rows of `planes` planes, each of `words` words.
void ExtractSigns(Sign sign, const uint32_t* from, int planes, size_t words, size_t rows, uint32_t* to);

struct Term {
  Sign input, weights;
  int factor;
};

struct Terms {
  // With `whole_weights`, ternary weights are not split: a term's first sign stands for both.
  Terms(int planes, int weight_levels, int groups, bool whole_weights);

  std::vector<Term> terms;
  // The sum lacks `z + z' - 1` for each product, where those are the last term's two signs.
  bool is_karatsuba;
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_CONV_TERMS_H_
