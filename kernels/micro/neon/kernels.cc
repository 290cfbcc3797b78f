// Kernels for NEON, and what they cost on each core.
#include "kernels/micro/kernels.h"

#include "kernels/micro/half_count.h"
#include "kernels/micro/neon/target.h"
#include "kernels/micro/real.h"

#ifdef BNNCONV_BUILDS_NEON

#ifdef __linux__
#include <sys/auxv.h>
#endif

#ifndef __ARM_NEON
#pragma GCC push_options
#pragma GCC target("fpu=neon")
#define BNNCONV_SWITCHED_TARGET
#endif

#include "kernels/micro/neon/simd.h"
// The generic kernels build on the file above.
#include "kernels/micro/generic/channel_table.h"
#include "kernels/micro/generic/counting.h"
#include "kernels/micro/generic/maps.h"
#include "kernels/micro/generic/pixel_lanes.h"
#include "kernels/micro/neon/half_count.h"
#ifdef __aarch64__
#include "kernels/micro/neon/in_order_pairs.h"
#include "kernels/micro/neon/in_order_tables.h"
#endif

#ifdef BNNCONV_SWITCHED_TARGET
#pragma GCC pop_options
#endif

namespace bnnconv::micro {
namespace {

Isa IsaWith(const Costs& costs, const HalfCountKernel& half_count, const Maps& maps) {
  using namespace neon;
  return {"neon",   costs,           maps,          NeonReal, Correct,    kPopcount,
          kShuffle, CountPixelLanes, kChannelTable, nullptr,  &half_count};
}

#ifdef __aarch64__

// Fitted to tools/pi-cycles.
constexpr Costs kCortexA53Costs = {
    .popcount_term = 18.2F,
    .popcount_block = 26,
    .shuffle_term = 9,
    .pixel_lane_word = 1.5F,
    .sliding_pass = 52,
    .plain_pass = 80,
    .channel_build = 2600,
    .ternary_pass = 1.5F,
    .table_tile_pixels = 450,
};
constexpr Costs kCortexA72Costs = {
    .popcount_term = 9.2F,
    .popcount_block = 14,
    .shuffle_term = 4.2F,
    .pixel_lane_word = 0.65F,
    .sliding_pass = 25,
    .plain_pass = 33,
    .channel_build = 2050,
    .ternary_pass = 1.35F,
    .table_tile_pixels = 800,
};
constexpr Costs kCortexA76Costs = {
    .popcount_term = 7.2F,
    .popcount_block = 11,
    .shuffle_term = 2.7F,
    .pixel_lane_word = 0.45F,
    .sliding_pass = 16,
    .plain_pass = 20,
    .channel_build = 1700,
    .ternary_pass = 1.35F,
    .table_tile_pixels = 1600,
};
constexpr HalfCountKernel kCortexA53HalfCount =
    neon::HalfCountWith<neon::InOrderPairCounter>(/*pair_cycles=*/94, /*block_cycles=*/150);
constexpr HalfCountKernel kCortexA72HalfCount =
    neon::HalfCountWith<neon::PairCounter<1>>(/*pair_cycles=*/60, /*block_cycles=*/90);
constexpr HalfCountKernel kCortexA76HalfCount =
    neon::HalfCountWith<neon::PairCounter<4>>(/*pair_cycles=*/35, /*block_cycles=*/45);

bool HasNeon() { return true; }

// Arm's number for this core, or 0. Linux lets a program read the register. On a chip with two kinds of core this is
// the one that happens to ask, which affects only speed.
uint64_t CortexPart() {
  uint64_t id = 0;
#ifdef __linux__
  if (getauxval(AT_HWCAP) & HWCAP_CPUID) asm volatile("mrs %0, midr_el1" : "=r"(id));
#endif
  return (id >> 24 & 0xFF) == 'A' ? id >> 4 & 0xFFF : 0;
}

Isa IsaForThisCore() {
  constexpr uint64_t kA53 = 0xD03, kA55 = 0xD05, kA57 = 0xD07, kA73 = 0xD09;  // with the A35 and the A72 between
  const uint64_t part = CortexPart();
  if (part >= kA57 && part <= kA73) return IsaWith(kCortexA72Costs, kCortexA72HalfCount, neon::kMaps);
  if (part < kA53 || part > kA55) return IsaWith(kCortexA76Costs, kCortexA76HalfCount, neon::kMaps);
  Isa isa = IsaWith(kCortexA53Costs, kCortexA53HalfCount, neon::kMaps);
  isa.real = InOrderNeonReal;
  isa.channel_table.binary.look_up = neon::LookUpChannelsInOrder;
  return isa;
}

#else

// Instructions, as there is no model of these cores.
constexpr Costs kCosts = {
    .popcount_term = 21,
    .popcount_block = 50,
    .shuffle_term = 14.7F,
    .pixel_lane_word = 1.2F,
    .sliding_pass = 75,
    .plain_pass = 96,
    .channel_build = 2700,
    .ternary_pass = 1.3F,
    .table_tile_pixels = 450,
};
constexpr HalfCountKernel kHalfCount =
    neon::HalfCountWith<neon::PairCounter<1>>(/*pair_cycles=*/135, /*block_cycles=*/150);

bool HasNeon() { return getauxval(AT_HWCAP) & HWCAP_ARM_NEON; }

// On armv7, NEON takes subnormal floats for zero. It raises a flag when it does, and then scalar code starts over.
template <Map Maps::* kMap>
void RedoIfFlushed(const MapConstants& constants, const MapRows& rows) {
  constexpr uint32_t kFlushed = 1 << 7 | 1 << 3;  // of an input, and of a result
  uint32_t status = 0;
  asm volatile("vmrs %0, fpscr" : "=r"(status) : : "memory");
  if (status & kFlushed) asm volatile("vmsr fpscr, %0" : : "r"(status & ~kFlushed) : "memory");
  (neon::kMaps.*kMap)(constants, rows);
  asm volatile("vmrs %0, fpscr" : "=r"(status) : : "memory");
  if (status & kFlushed) (Portable()->maps.*kMap)(constants, rows);
}

Isa IsaForThisCore() {
  Maps maps = neon::kMaps;
  maps.threshold_float = RedoIfFlushed<&Maps::threshold_float>;
  maps.float_sums = RedoIfFlushed<&Maps::float_sums>;
  maps.rounded_sums = RedoIfFlushed<&Maps::rounded_sums>;
  maps.quantize = RedoIfFlushed<&Maps::quantize>;
  maps.dequantize = RedoIfFlushed<&Maps::dequantize>;
  return IsaWith(kCosts, kHalfCount, maps);
}

#endif

}  // namespace

const Isa* Neon() {
  if (!HasNeon()) return nullptr;
  static const Isa kIsa = IsaForThisCore();
  return &kIsa;
}

}  // namespace bnnconv::micro

#else

const bnnconv::micro::Isa* bnnconv::micro::Neon() { return nullptr; }

#endif
