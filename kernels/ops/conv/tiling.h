// Cuts a convolution into tasks.
#ifndef KERNELS_OPS_CONV_TILING_H_
#define KERNELS_OPS_CONV_TILING_H_

#include "kernels/ops/conv/problem.h"

namespace bnnconv {

// The tiles that suit a scheme.
struct TileLimits {
  // Tiles of up to `pixels`, as wide as they can be while their border stays a small part of the band.
  static TileLimits OfPixels(const Problem& problem, int pixels, int min_pixels, int output_block);

  // Of the whole batch, before any is cut for threads.
  double CountTiles(const Problem& problem) const;

  int max_rows, max_columns;
  int min_pixels;    // rather than go below this, threads share a tile's outputs
  int output_block;  // they do so in multiples of this, itself a multiple of 32
};

class Tiling {
 public:
  Tiling() = default;
  Tiling(const Problem& problem, const TileLimits& limits, int threads);

  int tasks() const { return batch_ * y_.parts * x_.parts * blocks_.parts; }
  int max_rows() const { return y_.largest(); }
  int max_columns() const { return x_.largest(); }

  Tile operator[](int task) const;

 private:
  // Parts that differ by at most one.
  struct Split {
    int size = 0, parts = 1;

    int largest() const { return DivideUp(size, parts); }
    int Start(int part) const { return static_cast<int>(int64_t{size} * part / parts); }
  };

  int batch_ = 0, outputs_ = 0, output_block_ = 0;
  Split y_, x_, blocks_;
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_CONV_TILING_H_
