// XOR, count and add with pixels along the lanes, for layers whose channels and outputs would leave most lanes empty.
#ifndef KERNELS_MICRO_GENERIC_PIXEL_LANES_H_
#define KERNELS_MICRO_GENERIC_PIXEL_LANES_H_

#include "kernels/micro/generic/common.h"

namespace bnnconv::micro::BNNCONV_SIMD {

inline constexpr int kPlaceVectors = kLanePlaces / kLanesOf<U32>;

BNNCONV_INLINE void GatherWindows(const PixelLaneArgs& a, const uint8_t* band, U8 (*windows)[kPlaceVectors]) {
  for (int first = 0; first < a.taps; first += a.word_taps, ++windows) {
    U32 word[kPlaceVectors];
    const uint8_t* from = Opaque(band + a.tap_offsets[first]);
    BNNCONV_UNROLL for (int v = 0; v < kPlaceVectors; ++v) word[v] = Load<U32>(from, v);
    for (int tap = first + 1; tap < std::min(first + a.word_taps, a.taps); ++tap) {
      from = Opaque(band + a.tap_offsets[tap]);
      BNNCONV_UNROLL for (int v = 0; v < kPlaceVectors; ++v) word[v] = word[v] << a.channels | Load<U32>(from, v);
    }
    BNNCONV_UNROLL for (int v = 0; v < kPlaceVectors; ++v)(*windows)[v] = As<U8>(word[v]);
  }
}

inline void CountPixelLanes(const PixelLaneArgs& arguments) {
  const PixelLaneArgs a = arguments;
  const int words = (a.taps + a.word_taps - 1) / a.word_taps;
  for (size_t place = 0; place < a.places; place += kLanePlaces) {
    U8 windows[kMaxLaneWords][kPlaceVectors];
    GatherWindows(a, a.band + place * sizeof(uint32_t), windows);
    U32 bits[kPlaceVectors] = {};
    const uint32_t* constants = a.constants;
    for (int output = 0; output < a.outputs; ++output) {
      U8 counts[kPlaceVectors], w = As<U8>(Splat<U32>(*constants++));
      BNNCONV_UNROLL for (int v = 0; v < kPlaceVectors; ++v) counts[v] = CountBits(windows[0][v] ^ w);
      for (int word = 1; word < words; ++word) {
        w = As<U8>(Splat<U32>(*constants++));
        BNNCONV_UNROLL for (int v = 0; v < kPlaceVectors; ++v) counts[v] += CountBits(windows[word][v] ^ w);
      }
      const I32 most = Splat<I32>(*constants++);
      BNNCONV_UNROLL for (int v = 0; v < kPlaceVectors; ++v) {
        bits[v] = bits[v] + bits[v] - As<U32>(As<I32>(AddPairs(AddPairs(counts[v]))) > most);
      }
    }
    BNNCONV_UNROLL for (int v = 0; v < kPlaceVectors; ++v) Store(bits[v], a.bits + place, v);
  }
}

}  // namespace bnnconv::micro::BNNCONV_SIMD

#endif  // KERNELS_MICRO_GENERIC_PIXEL_LANES_H_
