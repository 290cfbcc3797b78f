// What the AVX-512 kernels share. They do not build on generic/, which knows nothing of mask registers.
#ifndef KERNELS_MICRO_AVX512_COMMON_H_
#define KERNELS_MICRO_AVX512_COMMON_H_

#include <immintrin.h>

#include "kernels/micro/kernels.h"

#define BNNCONV_INLINE inline __attribute__((always_inline))
#define BNNCONV_UNROLL _Pragma("GCC unroll 64")

#endif  // KERNELS_MICRO_AVX512_COMMON_H_
