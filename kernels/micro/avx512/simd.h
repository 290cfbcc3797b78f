// As much of portable/simd.h as generic/real.h needs, in AVX-512.
#ifndef KERNELS_MICRO_AVX512_SIMD_H_
#define KERNELS_MICRO_AVX512_SIMD_H_

#include <immintrin.h>

#include "kernels/micro/kernels.h"

// The binary kernels have other vector types, in namespace avx512.
#define BNNCONV_SIMD avx512_real

namespace bnnconv::micro::avx512_real {

inline constexpr int kVectorBytes = 64;
inline constexpr int kVectorRegisters = 32;

using U8 = uint8_t __attribute__((vector_size(kVectorBytes)));
using U32 = uint32_t __attribute__((vector_size(kVectorBytes)));
using I32 = int32_t __attribute__((vector_size(kVectorBytes)));
using F32 = float __attribute__((vector_size(kVectorBytes)));

inline U8 LoadBytes(const uint8_t* from) { return U8(_mm512_loadu_si512(from)); }
inline void StoreBytes(U8 v, uint8_t* to) { _mm512_storeu_si512(to, __m512i(v)); }

inline F32 Min(F32 v, F32 bound) { return _mm512_min_ps(bound, v); }
inline F32 Max(F32 v, F32 bound) { return _mm512_max_ps(bound, v); }
inline I32 Less(F32 a, F32 b) { return a < b; }

inline F32 Add(F32 a, F32 b) { return a + b; }
inline F32 Subtract(F32 a, F32 b) { return a - b; }
inline F32 Multiply(F32 a, F32 b) { return a * b; }
inline F32 MultiplyAdd(F32 sum, F32 a, F32 b) { return _mm512_fmadd_ps(a, b, sum); }
inline I32 Truncate(F32 v) { return __builtin_convertvector(v, I32); }

}  // namespace bnnconv::micro::avx512_real

#endif  // KERNELS_MICRO_AVX512_SIMD_H_
