// Some rows of a kernel, packed for a product kernel: their weights, and where in the band each term reads.
#ifndef KERNELS_OPS_REAL_PRODUCTS_H_
#define KERNELS_OPS_REAL_PRODUCTS_H_

#include <cstdint>
#include <functional>
#include <vector>

#include "kernels/ops/real/planes.h"

namespace bnnconv {

class Products {
 public:
  // As RealProblem::Weight.
  using Weights = std::function<float(int output, int row, int index)>;

  // The rows are `row_stride` bytes apart in the band.
  Products(const micro::RealKernels& kernels, const RealProblem& problem, Words words, const Planes& planes, int rows,
           int64_t row_stride, const Weights& weights);

  // In instructions, for one vector of one output.
  static double Cost(const micro::RealKernels& kernels, const RealProblem& problem, Words words, int rows);
  static double PackedBytes(const RealProblem& problem, int rows);

  // Writes the sums of one phase at these spots, for the block from `first_output`.
  void Run(const RealLayout& layout, int first_output, int phase, const uint8_t* band, Span<micro::Spot> spots,
           uint8_t* sums) const;

 private:
  const micro::ProductKernel& kernel_;
  int outputs_, group_outputs_, terms_;
  int64_t group_bytes_;
  std::vector<int32_t> term_offsets_;  // [phase][term]
  std::vector<uint32_t> weights_;      // [kernel's block][term][output]
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_REAL_PRODUCTS_H_
