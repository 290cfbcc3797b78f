// Pools and depthwise filters on floats, with channels along the lanes.
#ifndef KERNELS_MICRO_GENERIC_WINDOWS_H_
#define KERNELS_MICRO_GENERIC_WINDOWS_H_

#include "kernels/micro/generic/common.h"
#include "kernels/micro/real.h"

namespace bnnconv::micro::BNNCONV_SIMD {

inline constexpr int kWindowVectors = kWindowChannels / kLanesOf<F32>;

// A fold turns a window's taps into one value. `at` is a channel, plus a row of weights for each earlier tap.
struct Largest {
  static BNNCONV_INLINE F32 First(F32 x, size_t /*at*/) { return x; }
  static BNNCONV_INLINE F32 Next(F32 v, F32 x, size_t /*at*/) { return Max(x, v); }
  static BNNCONV_INLINE F32 Last(F32 v, size_t /*at*/) { return v; }
};

struct Weighted : WindowFilter {
  BNNCONV_INLINE F32 First(F32 x, size_t at) const { return Next(Load<F32>(offset + at), x, at); }
  BNNCONV_INLINE F32 Next(F32 v, F32 x, size_t at) const { return MultiplyAdd(v, x, Load<F32>(weights + at)); }
  BNNCONV_INLINE F32 Last(F32 v, size_t at) const { return Clamp(v, Load<F32>(low + at), Load<F32>(high + at)); }
};

template <int kPixels, class Fold>
BNNCONV_INLINE void FoldBlock(const WindowArgs& a, const Fold& fold, size_t pixel, size_t channel) {
  constexpr size_t kLanes = kLanesOf<F32>;
  const size_t start = Opaque(pixel * a.step + channel);
  F32 v[kPixels][kWindowVectors];
  const float* x = a.taps[0] + start;
  BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p, x = Opaque(x + a.step)) {
    BNNCONV_UNROLL for (int i = 0; i < kWindowVectors; ++i) v[p][i] = fold.First(Load<F32>(x, i), channel + i * kLanes);
  }
  size_t at = channel;
  for (int tap = 1; tap < a.tap_count; ++tap) {
    at += a.channels;
    x = a.taps[tap] + start;
    BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p, x += a.step) {
      BNNCONV_UNROLL for (int i = 0; i < kWindowVectors; ++i) {
        v[p][i] = fold.Next(v[p][i], Load<F32>(x, i), at + i * kLanes);
      }
    }
  }
  BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p) {
    BNNCONV_UNROLL for (int i = 0; i < kWindowVectors; ++i) v[p][i] = fold.Last(v[p][i], channel + i * kLanes);
  }
  float* y = a.output + pixel * a.channels + channel;
  BNNCONV_UNROLL for (int p = 0; p < kPixels; ++p, y += a.channels) {
    BNNCONV_UNROLL for (int i = 0; i < kWindowVectors; ++i) Store(v[p][i], y, i);
  }
}

// The last block of channels overlaps the one before, so none is partial.
template <int kPixels = std::min(4, kVectorRegisters / 2 / kWindowVectors), class Fold>
void FoldWindows(const WindowArgs a, const Fold fold, int pixel = 0) {
  for (; pixel + kPixels <= a.pixels; pixel += kPixels) {
    for (size_t channel = 0; channel < a.channels; channel += kWindowChannels) {
      FoldBlock<kPixels>(a, fold, pixel, std::min(channel, a.channels - kWindowChannels));
    }
  }
  if constexpr (kPixels > 1) FoldWindows<1>(a, fold, pixel);
}

inline void PoolWindows(const WindowArgs& a) { FoldWindows(a, Largest()); }
inline void FilterWindows(const WindowArgs& a, const WindowFilter& filter) { FoldWindows(a, Weighted{filter}); }

}  // namespace bnnconv::micro::BNNCONV_SIMD

#endif  // KERNELS_MICRO_GENERIC_WINDOWS_H_
