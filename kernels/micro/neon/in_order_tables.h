// The channel tables' inner loop for in-order aarch64 cores, such as the Cortex-A53.
//
// There a 128-bit load holds the vector unit for two cycles, so loading and adding an entry takes three. Split between
// a vector and an integer register it takes two, as each half's load issues beside the other half's addition. No
// nibble overflows, so the integer additions carry nothing from byte to byte. Compilers neither pair instructions
// like that nor leave them paired, hence the assembly.
#ifndef KERNELS_MICRO_NEON_IN_ORDER_TABLES_H_
#define KERNELS_MICRO_NEON_IN_ORDER_TABLES_H_

#include "kernels/micro/generic/channel_table.h"

// Half-entry n is in dn and xn. The word in x6 picks entries at x10 to x14, in the first table.
// clang-format off
#define BNNCONV_LOAD(n, entry, offset, with_low, with_high) \
  "ldr d" #n ", [" #entry ", #" #offset "]\n" with_low "\n" \
  "ldr x" #n ", [" #entry ", #" #offset " + 8]\n" with_high "\n"
#define BNNCONV_LOAD_AND_ADD(n, entry, offset, to, from) \
  BNNCONV_LOAD(n, entry, offset, "add x" #to ", x" #to ", x" #from, "add v" #to ".8b, v" #to ".8b, v" #from ".8b")
#define BNNCONV_LOAD_AND_FIND(n, entry, offset, next, table) \
  BNNCONV_LOAD(n, entry, offset, "ubfx " #next ", x6, #6 * " #table ", #6", \
               "add " #next ", %[tables], " #next ", lsl #4")

namespace bnnconv::micro::neon {

// Sums the word as a last run in v0, a middle one in v1, and a first one in v2, which waits a turn in v6.
template <bool kResumes>
void InOrderSlidingPass(const ChannelPass& pass) {
  static_assert(kChannelRunBytes == 5120);
  const uint32_t* words = pass.runs[0];
  uint8_t* counts = pass.counts;
  size_t places = pass.places;
  U8 both = {}, high = {};
  asm volatile(
      "movi v6.16b, #0\n"
      "ldr w6, [%[words]]\n"
      "and x10, x6, #63\n"                "ubfx x11, x6, #6, #6\n"
      "add x10, %[tables], x10, lsl #4\n" "add x11, %[tables], x11, lsl #4\n"
      "1:\n"
      BNNCONV_LOAD_AND_FIND(0, x10, 10240, x12, 2)
      BNNCONV_LOAD_AND_FIND(3, x11, 11264, x13, 3)
      BNNCONV_LOAD_AND_FIND(4, x12, 12288, x14, 4)
      BNNCONV_LOAD_AND_ADD(5, x13, 13312, 0, 3)
      BNNCONV_LOAD_AND_ADD(3, x14, 14336, 0, 4)
      BNNCONV_LOAD_AND_ADD(1, x10, 5120, 0, 5)
      BNNCONV_LOAD_AND_ADD(4, x11, 6144, 0, 3)
      BNNCONV_LOAD(5, x12, 7168, "subs %[places], %[places], #1", "ins v0.d[1], x0")
      BNNCONV_LOAD_AND_ADD(3, x13, 8192, 1, 4)
      BNNCONV_LOAD_AND_ADD(4, x14, 9216, 1, 5)
      BNNCONV_LOAD_AND_ADD(2, x10, 0, 1, 3)
      BNNCONV_LOAD_AND_ADD(5, x11, 1024, 1, 4)
      BNNCONV_LOAD(3, x12, 2048, "add %[words], %[words], #4", "ins v1.d[1], x1")
      BNNCONV_LOAD_AND_ADD(4, x13, 3072, 2, 5)
      BNNCONV_LOAD_AND_ADD(5, x14, 4096, 2, 3)
      "usra %[high].16b, v0.16b, #4\n"          "ldr w6, [%[words]]\n"
      "add %[both].16b, %[both].16b, v0.16b\n"  "add x2, x2, x4\n"
      "add v2.8b, v2.8b, v4.8b\n"               "add x2, x2, x5\n"
      "stp %q[both], %q[high], [%[counts]], #32\n"  "and x10, x6, #63\n"
      ".if %c[resumes]\n"
      "ldp %q[both], %q[high], [%[counts]]\n"   "ubfx x11, x6, #6, #6\n"
      "add %[both].16b, %[both].16b, v6.16b\n"  "add x10, %[tables], x10, lsl #4\n"
      "usra %[high].16b, v6.16b, #4\n"          "add x11, %[tables], x11, lsl #4\n"
      "add %[both].16b, %[both].16b, v1.16b\n"
      ".else\n"
      "ushr %[high].16b, v6.16b, #4\n"          "ubfx x11, x6, #6, #6\n"
      "add %[both].16b, v6.16b, v1.16b\n"       "add x10, %[tables], x10, lsl #4\n"
                                                "add x11, %[tables], x11, lsl #4\n"
      ".endif\n"
      "add v6.8b, v2.8b, v5.8b\n"
      "usra %[high].16b, v1.16b, #4\n"
      "ins v6.d[1], x2\n"                       "b.ne 1b\n"
      : [words] "+&r"(words), [counts] "+&r"(counts), [places] "+&r"(places), [both] "+&w"(both), [high] "+&w"(high)
      : [tables] "r"(pass.tables), [resumes] "n"(int{kResumes})
      : "x0", "x1", "x2", "x3", "x4", "x5", "x6", "x10", "x11", "x12", "x13", "x14",
        "v0", "v1", "v2", "v3", "v4", "v5", "v6", "cc", "memory");
}

// clang-format on

#undef BNNCONV_LOAD
#undef BNNCONV_LOAD_AND_ADD
#undef BNNCONV_LOAD_AND_FIND

inline void LookUpChannelsInOrder(const ChannelPass& pass) {
  if (!pass.slides || pass.run_tables < kRunTables) return LookUpChannels(pass);
  pass.resumes ? InOrderSlidingPass<true>(pass) : InOrderSlidingPass<false>(pass);
}

}  // namespace bnnconv::micro::neon

#endif  // KERNELS_MICRO_NEON_IN_ORDER_TABLES_H_
