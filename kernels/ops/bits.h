// Integer and packed-bit arithmetic.
#ifndef KERNELS_OPS_BITS_H_
#define KERNELS_OPS_BITS_H_

#include <cstdint>

namespace bnnconv {

template <class T, class U>
constexpr auto DivideUp(T value, U divisor) {
  return value / divisor + (value % divisor != 0);
}

template <class T, class U>
constexpr auto RoundUp(T value, U multiple) {
  return DivideUp(value, multiple) * multiple;
}

constexpr int WordsFor(int bits) { return DivideUp(bits, 32); }

// `count` is 0 to 32.
constexpr uint32_t LowBits(int count) { return static_cast<uint32_t>((uint64_t{1} << count) - 1); }

// The bits of a row's last word that hold channels.
constexpr uint32_t LastWordMask(int channels) { return LowBits((channels - 1) % 32 + 1); }

// Reads 1 to 32 bits, and touches no word that holds none of them.
inline uint32_t ReadBits(const uint32_t* words, uint64_t first, int count) {
  const uint64_t low = words[first / 32], high = words[(first + count - 1) / 32];
  return static_cast<uint32_t>((high << 32 | low) >> first % 32) & LowBits(count);
}

// The builtin is a library call on CPUs that may lack the instruction.
constexpr int CountSetBits(uint32_t v) {
  v -= v >> 1 & 0x55555555;
  v = (v & 0x33333333) + (v >> 2 & 0x33333333);
  return static_cast<int>(((v + (v >> 4)) & 0x0F0F0F0F) * uint64_t{0x01010101} >> 24 & 0xFF);
}

}  // namespace bnnconv

#endif  // KERNELS_OPS_BITS_H_
