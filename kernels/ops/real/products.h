// The terms of a sum, packed for a product kernel: their weights, and where in the band each of them reads.
#ifndef KERNELS_OPS_REAL_PRODUCTS_H_
#define KERNELS_OPS_REAL_PRODUCTS_H_

#include <cstdint>
#include <functional>
#include <vector>

#include "kernels/ops/real/planes.h"

namespace bnnconv {

// Terms come in rows, which are `row_stride` bytes apart in the band.
struct Terms {
  int rows, row_terms, phases;
  int64_t row_stride, plane_bytes;
  std::function<int64_t(int phase, int term)> offset;           // within its row, in the first group
  std::function<float(int output, int row, int index)> weight;  // 0 past the last output or index
};

class Products {
 public:
  Products(const micro::RealKernels& kernels, const RealProblem& problem, Words words, const Terms& terms);

  // In instructions, for one vector of one output.
  static double Cost(const micro::RealKernels& kernels, const RealProblem& problem, Words words, int terms);
  static double PackedBytes(const RealProblem& problem, double terms);

  // Writes the sums of one phase at these spots, for the outputs [first, end).
  void Run(int first, int end, int phase, const uint8_t* band, Span<micro::Spot> spots, uint8_t* sums,
           size_t output_stride) const;

 private:
  const micro::ProductKernel& kernel_;
  int group_outputs_, terms_;
  int64_t group_bytes_;
  std::vector<int32_t> term_offsets_;  // [phase][term]
  std::vector<uint32_t> weights_;      // [kernel's block][term][output]
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_REAL_PRODUCTS_H_
