// Kernels for AVX2.
#include "kernels/micro/kernels.h"

#include "kernels/micro/real.h"

#ifdef __x86_64__

#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma,popcnt"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma,popcnt")
#endif

#include "kernels/micro/avx2/simd.h"
// These build on the file above.
#include "kernels/micro/avx2/register_table.h"
#include "kernels/micro/generic/channel_table.h"
#include "kernels/micro/generic/counting.h"
#include "kernels/micro/generic/maps.h"
#include "kernels/micro/generic/pixel_lanes.h"

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

namespace bnnconv::micro {

const Isa* Avx2() {
  using namespace avx2;
  static constexpr Costs kCosts = {
      .popcount_term = 4.5F,
      .popcount_block = 6,
      .shuffle_term = 3,
      .pixel_lane_word = 0.3F,
      .sliding_pass = 13,
      .plain_pass = 19,
      .channel_build = 900,
      .ternary_pass = 1.5F,
      .table_tile_pixels = 800,
  };
  static constexpr Isa kIsa = {"avx2",    kCosts,   kMaps,           Avx2Real,      Correct,
                               kPopcount, kShuffle, CountPixelLanes, kChannelTable, &kRegisterTable};
  const bool is_supported =
      __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && __builtin_cpu_supports("popcnt");
  return is_supported ? &kIsa : nullptr;
}

}  // namespace bnnconv::micro

#else

const bnnconv::micro::Isa* bnnconv::micro::Avx2() { return nullptr; }

#endif
