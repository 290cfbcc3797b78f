// Helpers for the kernels in this folder, which are written once and compiled for each instruction set.
//
// Include that set's simd.h first. It names a namespace in BNNCONV_SIMD, and defines there kVectorBytes, the vector
// types, which take GCC's operators, and the operations that have no operator. portable/simd.h says what each means.
#ifndef KERNELS_MICRO_GENERIC_COMMON_H_
#define KERNELS_MICRO_GENERIC_COMMON_H_

#include "kernels/micro/kernels.h"

namespace bnnconv::micro::BNNCONV_SIMD {

template <class V>
inline constexpr int kLanesOf = sizeof(V) / sizeof(V{}[0]);

template <class To, class From>
BNNCONV_INLINE To As(From v) {
  return reinterpret_cast<To>(v);
}

// Loads and stores need no alignment. `index` counts vectors.
template <class V>
BNNCONV_INLINE V Load(const void* from, int index = 0) {
  return As<V>(LoadBytes(static_cast<const uint8_t*>(from) + index * kVectorBytes));
}

template <class V>
BNNCONV_INLINE void Store(V v, void* to, int index = 0) {
  StoreBytes(As<U8>(v), static_cast<uint8_t*>(to) + index * kVectorBytes);
}

template <class T>
BNNCONV_INLINE T LoadScalar(const void* from) {
  T value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <class V, class T>
BNNCONV_INLINE V Splat(T value) {
  return static_cast<std::decay_t<decltype(V{}[0])>>(value) - V{};
}

template <class V>
BNNCONV_INLINE V Clamp(V v, V low, V high) {
  return Min(Max(v, low), high);
}

// Keeps the compiler from folding an address into its uses, which would cost an addition for each of them.
template <class T>
BNNCONV_INLINE T Opaque(T value) {
  asm("" : "+r"(value));
  return value;
}

}  // namespace bnnconv::micro::BNNCONV_SIMD

#endif  // KERNELS_MICRO_GENERIC_COMMON_H_
