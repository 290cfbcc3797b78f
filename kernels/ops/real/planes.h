// Rows of the input, padded and dealt into planes, so that what a term reads for a vector of pixels is one load.
#ifndef KERNELS_OPS_REAL_PLANES_H_
#define KERNELS_OPS_REAL_PLANES_H_

#include <cstdint>

#include "kernels/ops/memory.h"
#include "kernels/ops/real/layout.h"

namespace bnnconv {

enum class Words : uint8_t {
  kFloats,  // plane p holds value p of each period, so a term that lies beyond the period reads a later lane
  kBytes,   // each phase has a plane for each four int8 values of a row of its window
};

// A row is [plane][lane]. Offsets count bytes.
class Planes {
 public:
  Planes(const micro::RealKernels& kernels, const RealProblem& problem, const RealLayout& layout, Words words,
         ScratchLayout& scratch);

  static int Count(const RealProblem& problem, const Lane& lane, Words words);
  static int RowTerms(const RealProblem& problem, Words words);
  // In instructions, to fill one vector's worth of a row.
  static double Cost(const RealProblem& problem, const Lane& lane, int lanes, Words words);

  int64_t row_bytes() const { return count_ * plane_bytes_; }
  int64_t plane_bytes() const { return plane_bytes_; }
  // Of a channel of one of a lane's pixels, in floats.
  int64_t ValueOffset(int pixel, int channel) const;
  // Of a term of one row of the kernel, in the first group.
  int64_t Offset(int phase, int term) const;

  // `row` may be padding.
  void Fill(const RealTile& tile, int64_t row, const void* input, void* scratch, uint8_t* to) const;

 private:
  template <class T>
  void FillLine(const RealTile& tile, int64_t row, const void* input, T* line) const;

  const micro::RealKernels& kernels_;
  const RealProblem& problem_;
  Lane lane_;
  Words words_;
  int count_, plane_lanes_, line_pixels_;
  int64_t plane_bytes_;
  ScratchArray<uint8_t> line_;
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_REAL_PLANES_H_
