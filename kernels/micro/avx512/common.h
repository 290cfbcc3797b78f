// What the AVX-512 kernels share. They do not build on generic/, which knows nothing of mask registers.
#ifndef KERNELS_MICRO_AVX512_COMMON_H_
#define KERNELS_MICRO_AVX512_COMMON_H_

#include <immintrin.h>

#include "kernels/micro/kernels.h"

#define BNNCONV_INLINE inline __attribute__((always_inline))
#define BNNCONV_UNROLL _Pragma("GCC unroll 64")

namespace bnnconv::micro::avx512 {

// Hides from the compiler what it knows of a value.
template <class T>
BNNCONV_INLINE T Opaque(T value) {
  asm("" : "+r"(value));
  return value;
}

}  // namespace bnnconv::micro::avx512

#endif  // KERNELS_MICRO_AVX512_COMMON_H_
