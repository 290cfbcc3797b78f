// The half counts' inner loop for in-order aarch64 cores, such as the Cortex-A53.
//
// A 128-bit load would hold the vector unit for two cycles. Here half of each vector of weights goes through an integer
// register, which loads beside any vector instruction, and is inserted beside the next 64-bit load.
#ifndef KERNELS_MICRO_NEON_IN_ORDER_PAIRS_H_
#define KERNELS_MICRO_NEON_IN_ORDER_PAIRS_H_

#include "kernels/micro/neon/half_count.h"

// Pixel p has its first word in vp, its parities in v1p, and works in v2p. Weights are in v4 to v7, from x0, and the
// pair's offsets in x1 and x2.
// clang-format off
#define BNNCONV_IF_PIXEL(p, code) ".if %c[pixels] > " #p "\n" code ".endif\n"
#define BNNCONV_EACH_PIXEL(step, ...) \
  step(0, __VA_ARGS__) BNNCONV_IF_PIXEL(1, step(1, __VA_ARGS__)) \
  BNNCONV_IF_PIXEL(2, step(2, __VA_ARGS__)) BNNCONV_IF_PIXEL(3, step(3, __VA_ARGS__))
#define BNNCONV_FIND(p, offset) "add x1" #p ", %[input" #p "], " #offset "\n"
#define BNNCONV_REPEAT(p, prefix) "ld1r {" #prefix #p ".4s}, [x1" #p "]\n"
#define BNNCONV_XOR(p, second) "eor v2" #p ".16b, v" #p ".16b, v" #second ".16b\n"
#define BNNCONV_XOR_AND_FIND(p, second) BNNCONV_XOR(p, second) BNNCONV_FIND(p, x1)
#define BNNCONV_SELECT(p, even) "bsl v2" #p ".16b, v1" #p ".16b, v" #even ".16b\n"
#define BNNCONV_COUNT(p, unused) "cnt v2" #p ".16b, v2" #p ".16b\n"
#define BNNCONV_REPEAT_AND_FIND(p, prefix) BNNCONV_REPEAT(p, prefix) BNNCONV_FIND(p, x2)
#define BNNCONV_ADD(p, v) "add %[c" #p #v "].16b, %[c" #p #v "].16b, v2" #p ".16b\n"
#define BNNCONV_CLEAR(p, v) "movi %[c" #p #v "].16b, #0\n"
// Finishes vector `v`, whose XORs are done, and loads the weights of vector `next`.
#define BNNCONV_FINISH(v, even, next, next_second, next_even) \
  "ldr x3, [x0, #16 * " #next " + 8]\n" \
  BNNCONV_EACH_PIXEL(BNNCONV_SELECT, even) \
  "ldr x4, [x0, #16 * " #next " + 72]\n" \
  BNNCONV_EACH_PIXEL(BNNCONV_COUNT, 0) \
  "ldr d" #next_even ", [x0, #16 * " #next " + 64]\n" "ins v" #next_second ".d[1], x3\n" \
  BNNCONV_EACH_PIXEL(BNNCONV_ADD, v)
// Starts on `second`, completes `even`, and begins to load the next `second`.
#define BNNCONV_START(xor_step, second, even, next, next_second) \
  "ldr d" #next_second ", [x0, #16 * " #next "]\n" "ins v" #even ".d[1], x4\n" \
  BNNCONV_EACH_PIXEL(xor_step, second)

namespace bnnconv::micro::neon {

// As PairCounter, but reads the pair at `end` too.
struct InOrderPairCounter {
  static constexpr int kCopies = 1;

  template <int kPixels>
  static BNNCONV_INLINE void Count(const uint8_t* const (&inputs)[kPixels], const uint8_t* weights,
                                   const WordPair* pair, const WordPair* end, U8 (&counts)[kPixels][kPairVectors]) {
    static_assert(kPixels <= 4 && kPairVectors == 4 && sizeof(WordPair) == 12);
    U8 c[4][4];
    asm("ldpsw x1, x2, [%[pair]]\n"
        "ldrsw x0, [%[pair], #8]\n"
        BNNCONV_EACH_PIXEL(BNNCONV_CLEAR, 0)  BNNCONV_EACH_PIXEL(BNNCONV_FIND, x1)
        "add x0, %[weights], x0\n"
        BNNCONV_EACH_PIXEL(BNNCONV_CLEAR, 1)  BNNCONV_EACH_PIXEL(BNNCONV_REPEAT_AND_FIND, v)
        "ldr q4, [x0]\n"
        BNNCONV_EACH_PIXEL(BNNCONV_CLEAR, 2)
        "ldr d5, [x0, #64]\n"                 "ldr x4, [x0, #72]\n"
        BNNCONV_EACH_PIXEL(BNNCONV_CLEAR, 3)
        "1:\n"
        BNNCONV_EACH_PIXEL(BNNCONV_REPEAT, v1)
        BNNCONV_START(BNNCONV_XOR, 4, 5, 1, 6)  BNNCONV_FINISH(0, 5, 1, 6, 7)
        "ldrsw x1, [%[pair], #12]!\n"
        BNNCONV_START(BNNCONV_XOR, 6, 7, 2, 4)  BNNCONV_FINISH(1, 7, 2, 4, 5)
        "ldpsw x2, x5, [%[pair], #4]\n"
        BNNCONV_START(BNNCONV_XOR, 4, 5, 3, 6)  BNNCONV_FINISH(2, 5, 3, 6, 7)
        "add x0, %[weights], x5\n"
        BNNCONV_START(BNNCONV_XOR_AND_FIND, 6, 7, 0, 4)
        "cmp %[pair], %[end]\n"
        BNNCONV_EACH_PIXEL(BNNCONV_REPEAT_AND_FIND, v)
        BNNCONV_FINISH(3, 7, 0, 4, 5)
        "b.ne 1b\n"
        : [pair] "+&r"(pair),
          [c00] "=w"(c[0][0]), [c01] "=w"(c[0][1]), [c02] "=w"(c[0][2]), [c03] "=w"(c[0][3]),
          [c10] "=w"(c[1][0]), [c11] "=w"(c[1][1]), [c12] "=w"(c[1][2]), [c13] "=w"(c[1][3]),
          [c20] "=w"(c[2][0]), [c21] "=w"(c[2][1]), [c22] "=w"(c[2][2]), [c23] "=w"(c[2][3]),
          [c30] "=w"(c[3][0]), [c31] "=w"(c[3][1]), [c32] "=w"(c[3][2]), [c33] "=w"(c[3][3])
        : [input0] "r"(inputs[0]), [input1] "r"(inputs[1 % kPixels]), [input2] "r"(inputs[2 % kPixels]),
          [input3] "r"(inputs[3 % kPixels]), [weights] "r"(weights), [end] "r"(end), [pixels] "n"(kPixels)
        : "x0", "x1", "x2", "x3", "x4", "x5", "x10", "x11", "x12", "x13", "v0", "v1", "v2", "v3", "v4", "v5", "v6", "v7",
          "v10", "v11", "v12", "v13", "v20", "v21", "v22", "v23", "cc", "memory");
    BNNCONV_UNROLL for (int i = 0; i < 4 * kPixels; ++i) counts[i / 4][i % 4] = c[i / 4][i % 4];
  }
};
// clang-format on

}  // namespace bnnconv::micro::neon

#undef BNNCONV_IF_PIXEL
#undef BNNCONV_EACH_PIXEL
#undef BNNCONV_FIND
#undef BNNCONV_REPEAT
#undef BNNCONV_XOR
#undef BNNCONV_XOR_AND_FIND
#undef BNNCONV_SELECT
#undef BNNCONV_COUNT
#undef BNNCONV_REPEAT_AND_FIND
#undef BNNCONV_ADD
#undef BNNCONV_CLEAR
#undef BNNCONV_FINISH
#undef BNNCONV_START

#endif  // KERNELS_MICRO_NEON_IN_ORDER_PAIRS_H_
