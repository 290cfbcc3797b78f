// The operations that generic/ is written in, for any CPU. The other instruction sets give the same results.
#ifndef KERNELS_MICRO_PORTABLE_SIMD_H_
#define KERNELS_MICRO_PORTABLE_SIMD_H_

#include "kernels/micro/kernels.h"

#define BNNCONV_SIMD portable

namespace bnnconv::micro::portable {

inline constexpr int kVectorBytes = 16;
inline constexpr int kVectorRegisters = 16;

using U8 = uint8_t __attribute__((vector_size(kVectorBytes)));
using I8 = int8_t __attribute__((vector_size(kVectorBytes)));
using U16 = uint16_t __attribute__((vector_size(kVectorBytes)));
using I16 = int16_t __attribute__((vector_size(kVectorBytes)));
using U32 = uint32_t __attribute__((vector_size(kVectorBytes)));
using I32 = int32_t __attribute__((vector_size(kVectorBytes)));
using F32 = float __attribute__((vector_size(kVectorBytes)));

// The vector whose lane i is lane(i).
template <class V, class F>
V FromLanes(F lane) {
  using T = std::decay_t<decltype(V{}[0])>;
  T lanes[sizeof(V) / sizeof(T)];
  for (size_t i = 0; i < sizeof(V) / sizeof(T); ++i) lanes[i] = static_cast<T>(lane(i));
  V v;
  std::memcpy(&v, lanes, sizeof v);
  return v;
}

inline int SaturateTo16(int x) { return std::clamp(x, -32768, 32767); }

inline U8 LoadBytes(const uint8_t* from) {
  U8 v;
  std::memcpy(&v, from, sizeof v);
  return v;
}
inline void StoreBytes(U8 v, uint8_t* to) { std::memcpy(to, &v, sizeof v); }

// The same 16 bytes in each 16 of the vector, which is also the reach of Shuffle.
inline U8 LoadRepeated16(const uint8_t* from) { return LoadBytes(from); }
inline U8 Shuffle(U8 v, U8 indices) {
  return FromLanes<U8>([&](size_t i) { return v[indices[i]]; });
}

inline U8 CountBits(U8 bytes) {
  U32 v = reinterpret_cast<U32>(bytes);
  v -= v >> 1 & 0x55555555U;
  v = (v & 0x33333333U) + (v >> 2 & 0x33333333U);
  return reinterpret_cast<U8>((v + (v >> 4)) & 0x0F0F0F0FU);
}
inline U16 AddPairs(U8 v) { return (reinterpret_cast<U16>(v) & 0xFF) + (reinterpret_cast<U16>(v) >> 8); }
inline U32 AddPairs(U16 v) { return (reinterpret_cast<U32>(v) & 0xFFFF) + (reinterpret_cast<U32>(v) >> 16); }

// A NaN in `v` stays. The bound is never NaN.
template <class V>
V Min(V v, V bound) {
  return bound < v ? bound : v;
}
template <class V>
V Max(V v, V bound) {
  return bound > v ? bound : v;
}

// Masks have all bits of a lane set or clear.
inline I8 Less(I8 a, I8 b) { return reinterpret_cast<I8>(a < b); }
inline I16 Less(I16 a, I16 b) { return a < b; }
inline I32 Less(F32 a, F32 b) { return a < b; }

// Writes a bit for each of 32 lanes, xor the word that fills `flip`.
inline void StoreMaskBits(const I8 (&masks)[2], U32 flip, uint8_t* to) {
  uint64_t eights[4];
  std::memcpy(eights, masks, sizeof eights);
  for (int i = 0; i < 4; ++i) {
    to[i] = static_cast<uint8_t>((eights[i] & 0x8040201008040201) * 0x0101010101010101 >> 56 ^ flip[0] >> 8 * i);
  }
}

// Widening and narrowing keep the lanes in order, and narrowing saturates.
inline U16 WidenLow(U8 v) {
  return FromLanes<U16>([&](size_t i) { return v[i]; });
}
inline U16 WidenHigh(U8 v) {
  return FromLanes<U16>([&](size_t i) { return v[8 + i]; });
}
inline I16 WidenLow(I8 v) {
  return FromLanes<I16>([&](size_t i) { return v[i]; });
}
inline I16 WidenHigh(I8 v) {
  return FromLanes<I16>([&](size_t i) { return v[8 + i]; });
}
inline I32 WidenLow(I16 v) {
  return FromLanes<I32>([&](size_t i) { return v[i]; });
}
inline I32 WidenHigh(I16 v) {
  return FromLanes<I32>([&](size_t i) { return v[4 + i]; });
}
inline I8 Narrow(I16 low, I16 high) {
  return FromLanes<I8>([&](size_t i) { return std::clamp<int>(i < 8 ? low[i] : high[i - 8], -128, 127); });
}
inline I16 Narrow(I32 low, I32 high) {
  return FromLanes<I16>([&](size_t i) { return SaturateTo16(i < 4 ? low[i] : high[i - 4]); });
}
inline I8 NarrowMask(I16 low, I16 high) {
  return FromLanes<I8>([&](size_t i) { return i < 8 ? low[i] : high[i - 8]; });
}
inline I16 NarrowMask(I32 low, I32 high) {
  return FromLanes<I16>([&](size_t i) { return i < 4 ? low[i] : high[i - 4]; });
}

inline I8 AddSaturating(I8 a, I8 b) {
  return FromLanes<I8>([&](size_t i) { return std::clamp(a[i] + b[i], -128, 127); });
}
inline I16 AddSaturating(I16 a, I16 b) {
  return FromLanes<I16>([&](size_t i) { return SaturateTo16(a[i] + b[i]); });
}
inline I16 ShiftLeftSaturating(I16 v, int bits) {
  return FromLanes<I16>([&](size_t i) { return SaturateTo16(v[i] * (1 << bits)); });
}
// No lane of `b` is -32768.
inline I16 MultiplyFractions(I16 a, I16 b) {
  return FromLanes<I16>([&](size_t i) { return (a[i] * b[i] + (1 << 14)) >> 15; });
}

inline F32 Add(F32 a, F32 b) { return a + b; }
inline F32 Subtract(F32 a, F32 b) { return a - b; }
inline F32 Multiply(F32 a, F32 b) { return a * b; }
// Other instruction sets may round only once.
inline F32 MultiplyAdd(F32 sum, F32 a, F32 b) { return sum + a * b; }
inline F32 ToFloat(I32 v) { return __builtin_convertvector(v, F32); }
// Of values that fit.
inline I32 Truncate(F32 v) { return __builtin_convertvector(v, I32); }
// Exact once saturated to int8, where NaN gives -128.
inline I32 FloorForInt8(F32 v) {
  const F32 lowest = F32{} - 128;
  v = Min(v > lowest ? v : lowest, F32{} + 127);
  const I32 whole = Truncate(v);
  return whole + Less(v, ToFloat(whole));
}

}  // namespace bnnconv::micro::portable

#endif  // KERNELS_MICRO_PORTABLE_SIMD_H_
