// Kernels for AVX-512 with vector popcounts (Ice Lake, Zen 4 and later). What is not here is AVX2's.
// They do not build on generic/, which knows nothing of mask registers.
#include "kernels/micro/kernels.h"

#include "kernels/micro/real.h"

#ifdef __x86_64__

#include "kernels/micro/avx512/intrinsics.h"

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512bw,avx512vl,avx512vpopcntdq,avx512bitalg,popcnt"))), \
                             apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx512f,avx512bw,avx512vl,avx512vpopcntdq,avx512bitalg,popcnt")
#endif

#include "kernels/micro/avx512/counting.h"
#include "kernels/micro/avx512/maps.h"
#include "kernels/micro/avx512/shuffle.h"

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

namespace bnnconv::micro {
namespace {

Isa Widen(Isa isa) {
  isa.name = "avx512";
  isa.maps = avx512::Widen(isa.maps);
  isa.real = Avx512Real;
  isa.popcount = avx512::kPopcount;
  isa.costs.popcount_term = 3.4F;
  isa.costs.popcount_block = 3;
  isa.shuffle = avx512::kShuffle;
  isa.costs.shuffle_term = 2.4F;
  isa.half_count = &avx512::kHalfCount;
  // Counting beats every table.
  isa.channel_table = {};
  isa.register_table = nullptr;
  return isa;
}

}  // namespace

const Isa* Avx512() {
  const bool is_supported = Avx2() && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                            __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512vpopcntdq") &&
                            __builtin_cpu_supports("avx512bitalg");
  if (!is_supported) return nullptr;
  static const Isa kIsa = Widen(*Avx2());
  return &kIsa;
}

}  // namespace bnnconv::micro

#else

const bnnconv::micro::Isa* bnnconv::micro::Avx512() { return nullptr; }

#endif
