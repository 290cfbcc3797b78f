// Kernels for any CPU.
#include "kernels/micro/kernels.h"

#include "kernels/micro/portable/simd.h"
// The generic kernels build on the file above.
#include "kernels/micro/generic/counting.h"
#include "kernels/micro/generic/maps.h"
#include "kernels/micro/generic/pixel_lanes.h"
#include "kernels/micro/real.h"

namespace bnnconv::micro {

const Isa* Portable() {
  using namespace portable;
  static constexpr Costs kCosts = {
      .popcount_term = 14,
      .popcount_block = 10,
      .shuffle_term = 20,
      .pixel_lane_word = 1.2F,
      .sliding_pass = 0,
      .plain_pass = 0,
      .channel_build = 0,
      .ternary_pass = 0,
      .table_tile_pixels = 0,
  };
  static constexpr Isa kIsa = {"portable", kCosts,          kMaps, PortableReal, Correct, kPopcount,
                               kShuffle,   CountPixelLanes, {}};
  return &kIsa;
}

}  // namespace bnnconv::micro
