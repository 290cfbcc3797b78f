// Kernels for AVX-512 with VPOPCNTDQ. All but counting is AVX2's.
#include "kernels/micro/kernels.h"

#ifdef __x86_64__

#include <immintrin.h>

#define BNNCONV_AVX512 __attribute__((target("avx512f,avx512vpopcntdq")))

namespace bnnconv::micro {
namespace {

constexpr int kLanes = 16;
constexpr int kBlockVectors = kMaxLanes / kLanes;

template <int kPixels, int kVectors>
BNNCONV_AVX512 void PopcountTile(const CountArgs& a, int pixel) {
  __m512i counts[kPixels][kVectors] = {};
  const uint8_t* weights = a.weights;
  for (int term = 0; term < a.terms; ++term, weights += kBlockVectors * sizeof(__m512i)) {
    _Pragma("GCC unroll 4") for (int p = 0; p < kPixels; ++p) {
      int32_t word = 0;
      std::memcpy(&word, a.band + a.pixel_offsets[pixel + p] + a.term_offsets[term], sizeof word);
      _Pragma("GCC unroll 4") for (int v = 0; v < kVectors; ++v) {
        const __m512i differences = _mm512_set1_epi32(word) ^ _mm512_loadu_si512(weights + v * sizeof(__m512i));
        counts[p][v] = _mm512_add_epi32(counts[p][v], _mm512_popcnt_epi32(differences));
      }
    }
  }
  _Pragma("GCC unroll 4") for (int p = 0; p < kPixels; ++p) {
    _Pragma("GCC unroll 4") for (int v = 0; v < kVectors; ++v) {
      const __m512i sums = _mm512_sub_epi32(_mm512_set1_epi32(a.bias), _mm512_add_epi32(counts[p][v], counts[p][v]));
      _mm512_mask_cvtepi32_storeu_epi16(a.sums + (pixel + p) * a.sums_stride + v * kLanes, 0xFFFF, sums);
    }
  }
}

template <int kVectors>
BNNCONV_AVX512 void PopcountPixels(const CountArgs& a) {
  constexpr int kPixels = 4;
  int pixel = 0;
  for (; pixel + kPixels <= a.pixels; pixel += kPixels) PopcountTile<kPixels, kVectors>(a, pixel);
  for (; pixel < a.pixels; ++pixel) PopcountTile<1, kVectors>(a, pixel);
}

void Popcount(const CountArgs& a) {
  constexpr void (*kByVectors[])(const CountArgs&) = {PopcountPixels<1>, PopcountPixels<2>, PopcountPixels<3>,
                                                      PopcountPixels<4>};
  kByVectors[(a.outputs - 1) / kLanes](a);
}

}  // namespace

const Isa* Avx512() {
  const Isa* avx2 = Avx2();
  if (!avx2 || !__builtin_cpu_supports("avx512f") || !__builtin_cpu_supports("avx512vpopcntdq")) return nullptr;
  static constexpr Costs kCosts = {6, 12, 3, 0, 0, 0, 0, 0, 0};
  static const Isa kIsa = {"avx512",      kCosts, avx2->maps, avx2->correct, {4, kMaxLanes, Popcount},
                           avx2->shuffle, {},     {}};
  return &kIsa;
}

}  // namespace bnnconv::micro

#else

const bnnconv::micro::Isa* bnnconv::micro::Avx512() { return nullptr; }

#endif
