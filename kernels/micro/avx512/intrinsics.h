// The compiler's intrinsics, without its false warnings about them.
#ifndef KERNELS_MICRO_AVX512_INTRINSICS_H_
#define KERNELS_MICRO_AVX512_INTRINSICS_H_

// GCC 12 takes the "undefined" operands of its own intrinsics for mistakes.
#ifndef __clang__
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#ifndef __clang__
#pragma GCC diagnostic pop
#endif

#endif  // KERNELS_MICRO_AVX512_INTRINSICS_H_
