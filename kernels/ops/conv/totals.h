// A tile's running sums, for an op that adds up several binary convolutions before its epilogue.
#ifndef KERNELS_OPS_CONV_TOTALS_H_
#define KERNELS_OPS_CONV_TOTALS_H_

#include <cstddef>
#include <cstdint>

#include "kernels/ops/conv/zero_padding.h"

namespace bnnconv {

// [pixel of the tile][output of the tile]. Partial totals may wrap round, as long as the last one fits.
struct Totals {
  void* data;  // int32 if `is_wide`, and otherwise int16
  size_t stride;
  bool is_wide;
  int first_output;
  int factor;     // of the sums that are added next
  bool is_first;  // those replace what is there

  template <class Sum>
  void Add(int first_pixel, const SumBlock<Sum>& block) const {
    is_wide ? AddTo<uint32_t>(first_pixel, block) : AddTo<uint16_t>(first_pixel, block);
  }

 private:
  template <class Total, class Sum>
  void AddTo(int first_pixel, const SumBlock<Sum>& block) const {
    constexpr int kRun = 32;  // both sides have room for whole runs, and a fixed length vectorises
    const auto times = static_cast<Total>(factor);
    for (int output = 0; output < block.outputs; output += kRun) {
      Total* __restrict to =
          static_cast<Total*>(data) + first_pixel * stride + (block.first_output - first_output) + output;
      const Sum* __restrict from = block.sums + output;
      const auto scaled = [&](int i) { return static_cast<Total>(uint32_t{times} * static_cast<Total>(from[i])); };
      for (int pixel = 0; pixel < block.pixels; ++pixel, to += stride, from += block.stride) {
        if (is_first) {
          for (int i = 0; i < kRun; ++i) to[i] = scaled(i);
        } else {
          for (int i = 0; i < kRun; ++i) to[i] += scaled(i);
        }
      }
    }
  }
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_CONV_TOTALS_H_
