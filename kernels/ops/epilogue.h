// The constants that turn a sum into an output.
#ifndef KERNELS_OPS_EPILOGUE_H_
#define KERNELS_OPS_EPILOGUE_H_

#include <cstdint>
#include <limits>

#include "kernels/ops/op.h"

namespace bnnconv {

template <class T>
struct AffineParams {
  Span<T> multiplier, offset;
  Span<T> low, high;  // optional
};

// Exactly one of `thresholds`, `real` and `fixed` is present. With the output's type, that chooses the epilogue.
struct EpilogueParams {
  Span<int32_t> thresholds;
  AffineParams<float> real;
  AffineParams<int16_t> fixed;
  int input_shift = 0;
  int fraction_bits = 0;
  float output_min = -std::numeric_limits<float>::infinity();  // for int8, a whole number or beyond its range
  float output_max = std::numeric_limits<float>::infinity();
  bool has_shortcut = false;
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_EPILOGUE_H_
