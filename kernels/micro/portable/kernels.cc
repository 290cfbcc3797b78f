// Kernels for any CPU.
#include "kernels/micro/kernels.h"

#include "kernels/micro/portable/simd.h"
// The generic kernels build on the file above.
#include "kernels/micro/generic/counting.h"
#include "kernels/micro/generic/maps.h"

namespace bnnconv::micro {

const Isa* Portable() {
  using namespace portable;
  static constexpr Costs kCosts = {14, 10, 20, 0, 0, 0, 0};
  static constexpr Isa kIsa = {"portable", kCosts, kMaps, Correct, kPopcount, kShuffle, {}};
  return &kIsa;
}

}  // namespace bnnconv::micro
