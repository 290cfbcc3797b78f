// portable/simd.h in NEON, for aarch64 and armv7.
#ifndef KERNELS_MICRO_NEON_SIMD_H_
#define KERNELS_MICRO_NEON_SIMD_H_

#include <arm_neon.h>

#include "kernels/micro/kernels.h"

#define BNNCONV_SIMD neon

namespace bnnconv::micro::neon {

inline constexpr int kVectorBytes = 16;

using U8 = uint8x16_t;
using I8 = int8x16_t;
using U16 = uint16x8_t;
using I16 = int16x8_t;
using U32 = uint32x4_t;
using I32 = int32x4_t;
using F32 = float32x4_t;

inline U8 LoadBytes(const uint8_t* from) { return vld1q_u8(from); }
inline void StoreBytes(U8 v, uint8_t* to) { vst1q_u8(to, v); }
inline U8 LoadRepeated16(const uint8_t* from) { return vld1q_u8(from); }

inline U8 CountBits(U8 v) { return vcntq_u8(v); }
inline U8 Select(U8 mask, U8 if_set, U8 if_clear) { return vbslq_u8(mask, if_set, if_clear); }
inline U16 AddPairs(U8 v) { return vpaddlq_u8(v); }
inline U32 AddPairs(U16 v) { return vpaddlq_u16(v); }

inline I8 Min(I8 v, I8 bound) { return vminq_s8(v, bound); }
inline I8 Max(I8 v, I8 bound) { return vmaxq_s8(v, bound); }
inline I16 Min(I16 v, I16 bound) { return vminq_s16(v, bound); }
inline I16 Max(I16 v, I16 bound) { return vmaxq_s16(v, bound); }
inline F32 Min(F32 v, F32 bound) { return vminq_f32(v, bound); }
inline F32 Max(F32 v, F32 bound) { return vmaxq_f32(v, bound); }

inline I8 Less(I8 a, I8 b) { return vreinterpretq_s8_u8(vcltq_s8(a, b)); }
inline I16 Less(I16 a, I16 b) { return vreinterpretq_s16_u16(vcltq_s16(a, b)); }

inline U16 WidenLow(U8 v) { return vmovl_u8(vget_low_u8(v)); }
inline U16 WidenHigh(U8 v) { return vmovl_u8(vget_high_u8(v)); }
inline I16 WidenLow(I8 v) { return vmovl_s8(vget_low_s8(v)); }
inline I16 WidenHigh(I8 v) { return vmovl_s8(vget_high_s8(v)); }
inline I32 WidenLow(I16 v) { return vmovl_s16(vget_low_s16(v)); }
inline I32 WidenHigh(I16 v) { return vmovl_s16(vget_high_s16(v)); }
inline I8 Narrow(I16 low, I16 high) { return vcombine_s8(vqmovn_s16(low), vqmovn_s16(high)); }
inline I16 Narrow(I32 low, I32 high) { return vcombine_s16(vqmovn_s32(low), vqmovn_s32(high)); }
inline I8 NarrowMask(I16 low, I16 high) {
  return vuzpq_s8(vreinterpretq_s8_s16(low), vreinterpretq_s8_s16(high)).val[0];
}
inline I16 NarrowMask(I32 low, I32 high) {
  return vuzpq_s16(vreinterpretq_s16_s32(low), vreinterpretq_s16_s32(high)).val[0];
}

inline I8 AddSaturating(I8 a, I8 b) { return vqaddq_s8(a, b); }
inline I16 AddSaturating(I16 a, I16 b) { return vqaddq_s16(a, b); }
inline I16 ShiftLeftSaturating(I16 v, int bits) { return vqshlq_s16(v, vdupq_n_s16(static_cast<int16_t>(bits))); }
inline I16 MultiplyFractions(I16 a, I16 b) { return vqrdmulhq_s16(a, b); }

inline F32 Add(F32 a, F32 b) { return vaddq_f32(a, b); }
inline F32 Subtract(F32 a, F32 b) { return vsubq_f32(a, b); }
inline F32 Multiply(F32 a, F32 b) { return vmulq_f32(a, b); }
inline F32 ToFloat(I32 v) { return vcvtq_f32_s32(v); }
inline I32 Truncate(F32 v) { return vcvtq_s32_f32(v); }

// For the channel tables. Takes four times each byte off its lane in two vectors.
inline void TakeFourTimes(U8 bytes, U16* sums) {
  const U8 four = vdupq_n_u8(4);
  sums[0] = vmlsl_u8(sums[0], vget_low_u8(bytes), vget_low_u8(four));
#ifdef __aarch64__
  sums[1] = vmlsl_high_u8(sums[1], bytes, four);
#else
  sums[1] = vmlsl_u8(sums[1], vget_high_u8(bytes), vget_low_u8(four));
#endif
}

inline U8 BitOfLane(I8 mask) {
  return vreinterpretq_u8_s8(mask) & vreinterpretq_u8_u64(vdupq_n_u64(0x8040201008040201));
}

inline void StoreFirstWord(uint8x8_t bits, U32 flip, uint8_t* to) {
  const uint32_t word = vget_lane_u32(vreinterpret_u32_u8(bits) ^ vget_low_u32(flip), 0);
  std::memcpy(to, &word, sizeof word);
}

#ifdef __aarch64__

inline constexpr int kVectorRegisters = 32;

inline F32 MultiplyAdd(F32 sum, F32 a, F32 b) { return vfmaq_f32(sum, a, b); }
inline I32 Less(F32 a, F32 b) { return vreinterpretq_s32_u32(vcltq_f32(a, b)); }

inline U8 Shuffle(U8 v, U8 indices) { return vqtbl1q_u8(v, indices); }

inline void StoreMaskBits(const I8 (&masks)[2], U32 flip, uint8_t* to) {
  const U8 pairs = vpaddq_u8(BitOfLane(masks[0]), BitOfLane(masks[1]));
  const uint8x8_t fours = vget_low_u8(vpaddq_u8(pairs, pairs));
  StoreFirstWord(vpadd_u8(fours, fours), flip, to);
}

inline I32 FloorForInt8(F32 v) { return vcvtmq_s32_f32(vmaxnmq_f32(v, vdupq_n_f32(-128))); }

#else

inline constexpr int kVectorRegisters = 16;

inline F32 MultiplyAdd(F32 sum, F32 a, F32 b) { return vmlaq_f32(sum, a, b); }

// GCC compiles the intrinsic lane by lane, to spare subnormal floats.
inline I32 Less(F32 a, F32 b) {
  I32 mask;
  asm("vcgt.f32 %q0, %q2, %q1" : "=w"(mask) : "w"(a), "w"(b));
  return mask;
}

inline U8 Shuffle(U8 v, U8 indices) {
  const uint8x8x2_t table = {{vget_low_u8(v), vget_high_u8(v)}};
  return vcombine_u8(vtbl2_u8(table, vget_low_u8(indices)), vtbl2_u8(table, vget_high_u8(indices)));
}

inline void StoreMaskBits(const I8 (&masks)[2], U32 flip, uint8_t* to) {
  const U8 low = BitOfLane(masks[0]), high = BitOfLane(masks[1]);
  const uint8x8_t fours =
      vpadd_u8(vpadd_u8(vget_low_u8(low), vget_high_u8(low)), vpadd_u8(vget_low_u8(high), vget_high_u8(high)));
  StoreFirstWord(vpadd_u8(fours, fours), flip, to);
}

inline I32 FloorForInt8(F32 v) {
  const F32 lowest = vdupq_n_f32(-128);
  v = vbslq_f32(vreinterpretq_u32_s32(Less(lowest, v)), v, lowest);
  const I32 whole = Truncate(v);
  return whole + Less(v, ToFloat(whole));
}

#endif

}  // namespace bnnconv::micro::neon

#endif  // KERNELS_MICRO_NEON_SIMD_H_
