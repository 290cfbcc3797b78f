// The contract of the real-valued ops' kernels. docs/kernels.md explains the convolution's schemes.
//
// Its lanes are pixels throughout, so a layer with few channels or few outputs fills its vectors, and pooling needs no
// shuffle. A lane holds a word: a float, four int8 values, or 32 bits. Offsets and strides count bytes.
#ifndef KERNELS_MICRO_REAL_H_
#define KERNELS_MICRO_REAL_H_

#include "kernels/micro/kernels.h"

namespace bnnconv::micro {

inline constexpr int kWordBytes = 4;

// Words are transposed, weights are loaded and outputs are finished this many at a time.
inline constexpr int kQuad = 4;

// One vector of pixels: where it is read, and where it is written.
struct Spot {
  int32_t from, to;
};

// For each spot and output, writes to `sums + to + output * output_stride` the float sum over the terms of
// `weights[term][output]` times the vector at `band + from + term_offsets[term]`.
struct ProductArgs {
  const uint8_t* band;
  const Spot* spots;
  int spot_count;
  const int32_t* term_offsets;  // with one more after them, which a kernel may load and leave unused
  int terms;
  const uint32_t* weights;  // with kMaxProductOutputs more after them, likewise
  uint8_t* sums;
  size_t output_stride;
};

struct ProductKernel {
  int outputs;  // divides kMaxProductOutputs
  void (*multiply)(const ProductArgs&);
};

inline constexpr int kMaxProductOutputs = 8;
inline constexpr int kProductKernels = 3;

// Winograd's transform evaluates its inputs at these points, and at infinity.
inline constexpr int kPoints = 8;
inline constexpr double kFinitePoints[kPoints - 1] = {0, 1, -1, 2, -2, 0.5, -0.5};
inline constexpr int kFewestPointSums = 3;

// Evaluates the kPoints runs of whole vectors at `from + offsets[]`, which may be where the points go.
struct PointInputs {
  const uint8_t* from;
  const ptrdiff_t* offsets;
  uint8_t* to;
  size_t point_stride, bytes;
};

// For each output, turns kPoints runs of products into `count` runs of sums, which may be in the same place.
struct PointSums {
  const uint8_t* from;
  size_t point_stride, from_output_stride;
  uint8_t* to;
  size_t sum_stride, to_output_stride;
  size_t bytes;  // of a run, which is whole vectors
  int outputs;   // which it may round up to 2
  int count;     // from kFewestPointSums to kPoints - 1
};

// v = sum * multiplier + offset. A float is v between `low` and `high`, an int8 is 128 less than the whole part of
// that, and a bit is `v < low`.
struct RealConstants {
  float multiplier, offset, low, high;
};

// For each spot and kQuad outputs, finishes the largest of the vectors at `sums + from + taps[]`, and writes words at
// `words + to`: floats to four planes, int8 values to one, and bits to the same plane as the outputs before them.
struct FinishArgs {
  const uint8_t* sums;
  size_t output_stride;
  const Spot* spots;
  int spot_count;
  const int32_t* taps;
  int tap_count;
  const RealConstants* constants;
  uint8_t* words;
  size_t plane_stride;
  int first_bit;  // at 0, the words start as `flip`
  uint32_t flip;
};

// Copies word [row][column] of `from` to [column][row] of `to`. Rows are a multiple of kQuad, and are read as if
// the columns were too.
struct Transposition {
  const uint8_t* from;
  size_t from_stride;
  int rows, columns;
  uint8_t* to;
  size_t to_stride;
};

// For the layers between blocks, whose lanes are channels. Strides here count floats.
inline constexpr int kWindowChannels = 16;  // the fewest

// Writes a run of pixels, each from what lies at `taps[]`, `step` further on than for the pixel before.
struct WindowArgs {
  const float* const* taps;
  int tap_count;
  size_t step;
  int pixels;
  size_t channels;
  float* output;
};

struct WindowFilter {
  const float* weights;  // [tap][channel]
  const float *offset, *low, *high;
};

// Most of an L2 of 512 KB, as on a Pi 3 and many x86 cores, and of a Pi 4's or a Pi 5's.
inline constexpr int kSmallCacheBytes = 450 << 10, kLargeCacheBytes = 900 << 10;

struct RealKernels {
  int lanes;
  int cache_bytes;  // that a tile may fill before it goes to memory
  // By rising number of outputs, from 1. A kernel that is left empty is not offered.
  ProductKernel floats[kProductKernels];
  ProductKernel dots[kProductKernels];  // on words of four int8 values
  void (*widen)(const int8_t* from, size_t count, float* to);
  void (*transpose)(const Transposition&);
  void (*to_points)(const PointInputs&);
  void (*from_points)(const PointSums&);
  void (*finish_floats)(const FinishArgs&);
  void (*finish_int8)(const FinishArgs&);
  void (*finish_bits)(const FinishArgs&);
  void (*pool)(const WindowArgs&);
  void (*filter)(const WindowArgs&, const WindowFilter&);
};

// Each exists only in a build that has its instruction set.
const RealKernels& PortableReal();
const RealKernels& NeonReal();
const RealKernels& InOrderNeonReal();  // aarch64
const RealKernels& Avx2Real();
const RealKernels& Avx512Real();

}  // namespace bnnconv::micro

#endif  // KERNELS_MICRO_REAL_H_
