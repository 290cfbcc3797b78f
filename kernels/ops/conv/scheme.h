// A scheme is one way to get from a band to sums. It owns its layouts, and shares everything else.
#ifndef KERNELS_OPS_CONV_SCHEME_H_
#define KERNELS_OPS_CONV_SCHEME_H_

#include <cstdint>
#include <memory>
#include <optional>

#include "kernels/micro/kernels.h"
#include "kernels/ops/conv/band.h"
#include "kernels/ops/conv/problem.h"
#include "kernels/ops/conv/tiling.h"
#include "kernels/ops/conv/writer.h"
#include "kernels/ops/memory.h"
#include "kernels/ops/selection.h"

namespace bnnconv {

// A scheme at work on one layer. It packs the weights when it is made, in a way that no later shape changes.
class Convolver {
 public:
  virtual ~Convolver() = default;

  // Gets ready for tiles of this layout, and places its scratch arrays.
  virtual void Reshape(const Problem& problem, const BandLayout& layout, ScratchLayout& scratch) = 0;

  virtual void Convolve(const Tile& tile, const uint8_t* band, void* scratch, const TileWriter& writer) const = 0;
};

struct Plan {
  double cycles;  // an estimate, without the band and the epilogue
  double packed_bytes;
  TileLimits limits;
};

struct Scheme : NamedScheme {
  std::optional<Plan> (*plan)(const micro::Isa&, const Problem&);  // empty if it cannot do this convolution
  std::unique_ptr<Convolver> (*create)(const micro::Isa&, const Problem&);
};

extern const Scheme kPopcountScheme, kShuffleScheme, kChannelTableScheme;
extern const Scheme kRegisterTableScheme, kHalfCountScheme, kPixelLaneScheme;

// The table behind dispatch, tests and benchmarks. Shuffling can do any convolution.
inline constexpr const Scheme* kSchemes[] = {&kPopcountScheme,      &kShuffleScheme,   &kChannelTableScheme,
                                             &kRegisterTableScheme, &kHalfCountScheme, &kPixelLaneScheme};

template <class T>
std::unique_ptr<Convolver> CreateConvolver(const micro::Isa& isa, const Problem& problem) {
  return std::make_unique<T>(isa, problem);
}

}  // namespace bnnconv

#endif  // KERNELS_OPS_CONV_SCHEME_H_
