// Kernels for NEON, and what they cost on each core.
#include "kernels/micro/kernels.h"

// A 32-bit build also runs without NEON. Clang cannot switch it on for one file, so there it takes -mfpu=neon.
#if defined(__aarch64__) || defined(__ARM_NEON) || (defined(__arm__) && defined(__ARM_FP) && !defined(__clang__))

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
#include "kernels/micro/generic/pixel_table.h"

#ifdef BNNCONV_SWITCHED_TARGET
#pragma GCC pop_options
#endif

namespace bnnconv::micro {
namespace {

constexpr Costs kInOrderCosts = {16, 24, 9, 70, 75, 2400, 40, 3200, 800};
constexpr Costs kCortexA72Costs = {8.7F, 14, 4, 25, 30, 2200, 15, 2900, 800};
constexpr Costs kCortexA76Costs = {6.6F, 10, 3, 13, 15, 1100, 8, 1500, 800};

#ifdef __aarch64__

bool HasNeon() { return true; }

// On a chip with two kinds of core this is the one that happens to ask, which affects only speed.
const Costs& CostsOfThisCore() {
#ifdef __linux__
  if (getauxval(AT_HWCAP) & HWCAP_CPUID) {
    uint64_t id = 0;
    asm("mrs %0, midr_el1" : "=r"(id));
    const uint64_t implementer = id >> 24 & 0xFF, part = id >> 4 & 0xFFF;
    if (implementer == 'A' && (part == 0xD03 || part == 0xD04 || part == 0xD05)) return kInOrderCosts;  // A53, A35, A55
    if (implementer == 'A' && (part == 0xD07 || part == 0xD08 || part == 0xD09)) return kCortexA72Costs;  // A57 to A73
  }
#endif
  return kCortexA76Costs;
}

Maps ExactMaps() { return neon::kMaps; }

#else

bool HasNeon() { return getauxval(AT_HWCAP) & HWCAP_ARM_NEON; }

const Costs& CostsOfThisCore() { return kInOrderCosts; }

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

Maps ExactMaps() {
  Maps maps = neon::kMaps;
  maps.threshold_float = RedoIfFlushed<&Maps::threshold_float>;
  maps.float_sums = RedoIfFlushed<&Maps::float_sums>;
  maps.rounded_sums = RedoIfFlushed<&Maps::rounded_sums>;
  maps.quantize = RedoIfFlushed<&Maps::quantize>;
  maps.dequantize = RedoIfFlushed<&Maps::dequantize>;
  return maps;
}

#endif

}  // namespace

const Isa* Neon() {
  using namespace neon;
  if (!HasNeon()) return nullptr;
  static const Isa kIsa = {"neon",    CostsOfThisCore(), ExactMaps(),   Correct,
                           kPopcount, kShuffle,          kChannelTable, kPixelTable};
  return &kIsa;
}

}  // namespace bnnconv::micro

#else

const bnnconv::micro::Isa* bnnconv::micro::Neon() { return nullptr; }

#endif
