// The schemes of a real-valued convolution. Each is one way to get from the input to a tile's sums.
#ifndef KERNELS_OPS_REAL_SCHEME_H_
#define KERNELS_OPS_REAL_SCHEME_H_

#include <cstdint>
#include <memory>
#include <optional>

#include "kernels/ops/memory.h"
#include "kernels/ops/real/layout.h"
#include "kernels/ops/selection.h"

namespace bnnconv {

// A scheme at work on one layer and one shape. It packs the weights and places its scratch arrays when it is made.
class RealConvolver {
 public:
  virtual ~RealConvolver() = default;

  virtual void Fill(const RealTile& tile, const void* input, void* scratch) const = 0;
  // Writes the tile's rows of sums, for a block of outputs.
  virtual void Convolve(const RealTile& tile, int first_output, int end_output, void* scratch, uint8_t* sums) const = 0;
};

struct RealPlan {
  RealPlan() = default;
  RealPlan(const RealProblem& problem, const Lane& lane, const micro::RealKernels& kernels, const RowCosts& costs)
      : layout(problem, lane, kernels, costs), cycles(layout.cycles), packed_bytes(costs.weight_bytes) {}

  RealLayout layout;
  double cycles = 0;  // an estimate, without the pool and the epilogue
  double packed_bytes = 0;
};

struct RealScheme : NamedScheme {
  std::optional<RealPlan> (*plan)(const micro::Isa&, const RealProblem&);  // empty if it cannot do this convolution
  std::unique_ptr<RealConvolver> (*create)(const micro::RealKernels&, const RealProblem&, const RealLayout&,
                                           ScratchLayout&);
};

extern const RealScheme kDirectScheme, kDotScheme, kWinogradScheme, kWinograd2dScheme;

// The table behind dispatch, tests and benchmarks. The direct scheme can do any convolution.
inline constexpr const RealScheme* kRealSchemes[] = {&kDirectScheme, &kDotScheme, &kWinogradScheme, &kWinograd2dScheme};

}  // namespace bnnconv

#endif  // KERNELS_OPS_REAL_SCHEME_H_
