// portable/simd.h in AVX2, with additions for the table schemes.
#ifndef KERNELS_MICRO_AVX2_SIMD_H_
#define KERNELS_MICRO_AVX2_SIMD_H_

#include <immintrin.h>

#include "kernels/micro/kernels.h"

#define BNNCONV_SIMD avx2

namespace bnnconv::micro::avx2 {

inline constexpr int kVectorBytes = 32;
inline constexpr int kVectorRegisters = 16;

using U8 = uint8_t __attribute__((vector_size(kVectorBytes)));
using I8 = int8_t __attribute__((vector_size(kVectorBytes)));
using U16 = uint16_t __attribute__((vector_size(kVectorBytes)));
using I16 = int16_t __attribute__((vector_size(kVectorBytes)));
using U32 = uint32_t __attribute__((vector_size(kVectorBytes)));
using I32 = int32_t __attribute__((vector_size(kVectorBytes)));
using F32 = float __attribute__((vector_size(kVectorBytes)));

template <class V>
__m256i Raw(V v) {
  return reinterpret_cast<__m256i>(v);
}
template <class V>
__m128i Low(V v) {
  return _mm256_castsi256_si128(Raw(v));
}
template <class V>
__m128i High(V v) {
  return _mm256_extracti128_si256(Raw(v), 1);
}
// Packing works within each 16 bytes.
inline __m256i InOrder(__m256i packed) { return _mm256_permute4x64_epi64(packed, 0xD8); }

inline U8 LoadBytes(const uint8_t* from) { return U8(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(from))); }
inline void StoreBytes(U8 v, uint8_t* to) { _mm256_storeu_si256(reinterpret_cast<__m256i*>(to), Raw(v)); }
inline U8 LoadRepeated16(const uint8_t* from) {
  return U8(_mm256_broadcastsi128_si256(_mm_loadu_si128(reinterpret_cast<const __m128i*>(from))));
}
inline U8 Shuffle(U8 v, U8 indices) { return U8(_mm256_shuffle_epi8(Raw(v), Raw(indices))); }

inline U8 CountBits(U8 v) {
  const U8 counts = {0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4, 0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4};
  return Shuffle(counts, v & 15) + Shuffle(counts, v >> 4);
}
inline U16 AddPairs(U8 v) { return U16(_mm256_maddubs_epi16(Raw(v), _mm256_set1_epi8(1))); }
inline U32 AddPairs(U16 v) { return U32(_mm256_madd_epi16(Raw(v), _mm256_set1_epi16(1))); }  // of lanes below 32768

inline I8 Min(I8 v, I8 bound) { return I8(_mm256_min_epi8(Raw(v), Raw(bound))); }
inline I8 Max(I8 v, I8 bound) { return I8(_mm256_max_epi8(Raw(v), Raw(bound))); }
inline I16 Min(I16 v, I16 bound) { return I16(_mm256_min_epi16(Raw(v), Raw(bound))); }
inline I16 Max(I16 v, I16 bound) { return I16(_mm256_max_epi16(Raw(v), Raw(bound))); }
// These return their second operand if either is NaN.
inline F32 Min(F32 v, F32 bound) { return _mm256_min_ps(bound, v); }
inline F32 Max(F32 v, F32 bound) { return _mm256_max_ps(bound, v); }

inline I8 Less(I8 a, I8 b) { return I8(a < b); }
inline I16 Less(I16 a, I16 b) { return a < b; }
inline I32 Less(F32 a, F32 b) { return a < b; }

inline void StoreMaskBits(const I8 (&masks)[1], U32 flip, uint8_t* to) {
  const uint32_t word = static_cast<uint32_t>(_mm256_movemask_epi8(Raw(masks[0]))) ^ flip[0];
  std::memcpy(to, &word, sizeof word);
}

inline U16 WidenLow(U8 v) { return U16(_mm256_cvtepu8_epi16(Low(v))); }
inline U16 WidenHigh(U8 v) { return U16(_mm256_cvtepu8_epi16(High(v))); }
inline I16 WidenLow(I8 v) { return I16(_mm256_cvtepi8_epi16(Low(v))); }
inline I16 WidenHigh(I8 v) { return I16(_mm256_cvtepi8_epi16(High(v))); }
inline I32 WidenLow(I16 v) { return I32(_mm256_cvtepi16_epi32(Low(v))); }
inline I32 WidenHigh(I16 v) { return I32(_mm256_cvtepi16_epi32(High(v))); }
inline I8 Narrow(I16 low, I16 high) { return I8(InOrder(_mm256_packs_epi16(Raw(low), Raw(high)))); }
inline I16 Narrow(I32 low, I32 high) { return I16(InOrder(_mm256_packs_epi32(Raw(low), Raw(high)))); }
inline I8 NarrowMask(I16 low, I16 high) { return Narrow(low, high); }
inline I16 NarrowMask(I32 low, I32 high) { return Narrow(low, high); }

inline I8 AddSaturating(I8 a, I8 b) { return I8(_mm256_adds_epi8(Raw(a), Raw(b))); }
inline I16 AddSaturating(I16 a, I16 b) { return I16(_mm256_adds_epi16(Raw(a), Raw(b))); }
inline I16 ShiftLeftSaturating(I16 v, int bits) {
  const I16 most = I16{} + static_cast<int16_t>(32767 >> bits);
  const I16 shifted = I16(U16(Min(Max(v, ~most), most)) << bits);
  return shifted | I16(U16(v > most) >> 1);
}
inline I16 MultiplyFractions(I16 a, I16 b) { return I16(_mm256_mulhrs_epi16(Raw(a), Raw(b))); }

inline F32 Add(F32 a, F32 b) { return a + b; }
inline F32 Subtract(F32 a, F32 b) { return a - b; }
inline F32 Multiply(F32 a, F32 b) { return a * b; }
inline F32 MultiplyAdd(F32 sum, F32 a, F32 b) { return _mm256_fmadd_ps(a, b, sum); }
inline F32 ToFloat(I32 v) { return _mm256_cvtepi32_ps(Raw(v)); }
inline I32 Truncate(F32 v) { return I32(_mm256_cvttps_epi32(v)); }
// NaN, and whatever is too low, converts to the lowest integer.
inline I32 FloorForInt8(F32 v) { return Truncate(_mm256_floor_ps(Min(v, _mm256_set1_ps(127)))); }

inline void TakeFourTimes(U8 bytes, U16* sums) {
  sums[0] -= WidenLow(bytes) << 2;
  sums[1] -= WidenHigh(bytes) << 2;
}

inline void Interleave(U16 a, U16 b, U16* mixed) {
  mixed[0] = U16(_mm256_unpacklo_epi16(Raw(a), Raw(b)));
  mixed[1] = U16(_mm256_unpackhi_epi16(Raw(a), Raw(b)));
}

inline void StoreEach16(U16 v, int16_t* to, size_t stride) {
  _mm_storeu_si128(reinterpret_cast<__m128i*>(to), Low(v));
  _mm_storeu_si128(reinterpret_cast<__m128i*>(to + stride), High(v));
}

}  // namespace bnnconv::micro::avx2

#endif  // KERNELS_MICRO_AVX2_SIMD_H_
