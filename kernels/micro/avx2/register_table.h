// The scheme whose tables fit a register: weights are the indices of a byte shuffle.
#ifndef KERNELS_MICRO_AVX2_REGISTER_TABLE_H_
#define KERNELS_MICRO_AVX2_REGISTER_TABLE_H_

#include "kernels/micro/generic/common.h"
#include "kernels/micro/register_table.h"

namespace bnnconv::micro::avx2 {

inline constexpr int kStepEntries = 1 << kStepBits;

// [the second pixel's step][the first's][weights]
struct alignas(64) StepTables {
  constexpr StepTables() {
    for (int i = 0; i < kStepEntries * kStepEntries * kStepEntries; ++i) {
      entries[i] = static_cast<uint8_t>(Half(i >> 4 & 15, i & 15) | Half(i >> 8, i & 15) << 4);
    }
  }

  static constexpr int Half(int x, int w) {
    return (__builtin_popcount(x ^ w) - __builtin_parity(x) + __builtin_parity(w)) / 2;
  }

  uint8_t entries[kStepEntries * kStepEntries * kStepEntries] = {};
};

inline constexpr StepTables kStepTables;

inline void ChooseTables(const uint8_t* first, const uint8_t* second, size_t bytes, uint16_t* tables) {
  for (size_t at = 0; at < bytes; at += 16, tables += 32) {
    const U16 a = WidenLow(LoadRepeated16(first + at)), b = WidenLow(LoadRepeated16(second + at));
    U16 mixed[2];
    Interleave(((a & 0x0F) << 4) | ((b & 0x0F) << 8), (a & 0xF0) | ((b & 0xF0) << 4), mixed);
    StoreEach16(mixed[0], reinterpret_cast<int16_t*>(tables), 16);
    StoreEach16(mixed[1], reinterpret_cast<int16_t*>(tables) + 8, 16);
  }
}

template <class T>
BNNCONV_INLINE int OddSteps(const uint32_t* input) {
  uint64_t bits = LoadScalar<T>(input);
  bits ^= bits >> 2;
  return __builtin_popcountll((bits ^ bits >> 1) & 0x1111111111111111);
}

inline void CountOddSteps(const uint32_t* input, size_t places, int words, int16_t* odd_groups) {
  for (size_t place = 0; place < places; ++place, input += words) {
    int odd = words % 2 ? OddSteps<uint32_t>(input) : 0;
    _Pragma("GCC unroll 1") for (int i = words % 2; i < words; i += 2) odd += OddSteps<uint64_t>(input + i);
    odd_groups[place] = static_cast<int16_t>(odd);
  }
}

inline void SpreadWeights(const uint8_t* weights, int steps, uint8_t* indices) {
  _Pragma("GCC unroll 2") for (int step = 0; step < steps; ++step) {
    const U8 nibbles = Load<U8>(weights, step);
    Store(nibbles & 15, indices, 2 * step);
    Store(nibbles >> 4, indices, 2 * step + 1);
  }
}

// Adds up nibbles without masking them. Each byte of `whole` gathers its two nibbles, and each byte of `shifted` its
// upper one with the nibble above. Modulo 256, that is enough to work out all four of a 16-bit lane afterwards.
struct NibbleSums {
  U8 whole, shifted;

  BNNCONV_INLINE void Add(U8 nibbles) {
    whole += nibbles;
    shifted += As<U8>(As<U16>(nibbles) >> 4);
  }

  BNNCONV_INLINE U8 Lower() const { return whole - (shifted << 4); }
  BNNCONV_INLINE U8 Upper() const { return shifted - As<U8>(As<U16>(whole) >> 4 & 0xF0); }
};

template <int kCouples, int kVectors>
class CoupleTile {
 public:
  BNNCONV_INLINE CoupleTile(const RegisterTableArgs& a, int couple) : a_(a), couple_(couple) {
    BNNCONV_UNROLL for (int c = 0; c < kCouples; ++c) tables_[c] = Opaque(a.tables + a.couple_offsets[couple + c]);
  }

  BNNCONV_INLINE void Run() {
    const int32_t* offsets = a_.step_offsets;
    const uint8_t* indices = a_.indices;
    // These belong in memory, since the registers are full.
    NibbleSums memory[kCouples * kVectors];
    NibbleSums* const sums = Opaque(&memory[0]);
    BNNCONV_UNROLL for (int i = 0; i < 2 * kCouples * kVectors; ++i) Store(U8{}, sums, i);
    int left = a_.steps;
    for (; left >= kStepsPerNibble; left -= kStepsPerNibble) {
      Step<true>(*offsets++, indices);
      BNNCONV_UNROLL for (int i = 1; i < kStepsPerNibble; ++i) Step<false>(*offsets++, indices);
      AddTo(sums);
    }
    if (left > 0) {
      Step<true>(*offsets++, indices);
      _Pragma("GCC unroll 1") for (int i = 1; i < left; ++i) Step<false>(*offsets++, indices);
      AddTo(sums);
    }
    a_.bias ? Finish<true>(sums) : Finish<false>(sums);
  }

 private:
  template <bool kStarts>
  BNNCONV_INLINE void Step(ptrdiff_t offset, const uint8_t*& indices) {
    U8 weights[kVectors];
    BNNCONV_UNROLL for (int v = 0; v < kVectors; ++v) {
      weights[v] = Load<U8>(indices, v);
      asm("" : "+x"(weights[v]));  // or it is loaded again for each couple
    }
    BNNCONV_UNROLL for (int c = 0; c < kCouples; ++c) {
      const U8 table = LoadRepeated16(kStepTables.entries + tables_[c][offset]);
      BNNCONV_UNROLL for (int v = 0; v < kVectors; ++v) {
        nibbles_[c][v] = kStarts ? Shuffle(table, weights[v]) : nibbles_[c][v] + Shuffle(table, weights[v]);
        asm volatile("" : "+x"(nibbles_[c][v]));  // or the additions are reordered, and their operands spilled
      }
    }
    indices += kMaxLanes;
  }

  BNNCONV_INLINE void AddTo(NibbleSums* sums) const {
    BNNCONV_UNROLL for (int c = 0; c < kCouples; ++c) {
      BNNCONV_UNROLL for (int v = 0; v < kVectors; ++v) sums[c * kVectors + v].Add(nibbles_[c][v]);
    }
  }

  template <bool kStarts>
  BNNCONV_INLINE void Finish(const NibbleSums* sums) const {
    const int16_t* const bias = a_.bias;
    BNNCONV_UNROLL for (int pixel = 0; pixel < 2; ++pixel) {
      int16_t* to = a_.sums[pixel] + couple_ * kMaxLanes;
      const int16_t* odd_groups = a_.odd_groups[pixel] + couple_;
      BNNCONV_UNROLL for (int c = 0; c < kCouples; ++c, to += kMaxLanes) {
        const U16 odd = kStarts ? Splat<U16>(odd_groups[c]) << 1 : U16{};
        BNNCONV_UNROLL for (int i = 0; i < 2 * kVectors; ++i) {
          const NibbleSums& both = sums[c * kVectors + i / 2];
          const U8 counts = pixel ? both.Upper() : both.Lower();
          // Picks the even or the odd bytes, widens them, and multiplies them by -4.
          const U16 change = U16(_mm256_maddubs_epi16(Raw(counts), Raw(Splat<U16>(i % 2 ? 0xFC00 : 0x00FC))));
          Store((kStarts ? Load<U16>(bias, i) - odd : Load<U16>(to, i)) + change, to, i);
        }
      }
    }
  }

  const RegisterTableArgs& a_;
  int couple_;
  const uint16_t* tables_[kCouples];
  U8 nibbles_[kCouples][kVectors];
};

template <int kVectors>
void LookUpCouples(const RegisterTableArgs& a) {
  constexpr int kCouples = 4;
  int couple = 0;
  for (; couple + kCouples <= a.couples; couple += kCouples) CoupleTile<kCouples, kVectors>(a, couple).Run();
  for (; couple < a.couples; ++couple) CoupleTile<1, kVectors>(a, couple).Run();
}

inline void LookUpInRegisters(const RegisterTableArgs& a) {
  (a.outputs > kVectorBytes ? LookUpCouples<2> : LookUpCouples<1>)(a);
}

inline constexpr RegisterTableKernel kRegisterTable = {
    .step_cycles = 1.8F,
    .pass_cycles = 16,
    .spread_cycles = 2,
    .choose_tables = ChooseTables,
    .count_odd_groups = CountOddSteps,
    .spread = SpreadWeights,
    .look_up = LookUpInRegisters,
};

}  // namespace bnnconv::micro::avx2

#endif  // KERNELS_MICRO_AVX2_REGISTER_TABLE_H_
