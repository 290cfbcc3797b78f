// Cuts a real-valued convolution into tiles, and lays out a tile's sums.
#ifndef KERNELS_OPS_REAL_LAYOUT_H_
#define KERNELS_OPS_REAL_LAYOUT_H_

#include <cstdint>
#include <vector>

#include "kernels/micro/real.h"
#include "kernels/ops/real/problem.h"

namespace bnnconv {

// A task: all outputs of a rectangle of pooled pixels.
struct RealTile {
  int image;
  int top, left, rows, columns;
  // The rows of sums that it computes, and how many rows of the pool's padding are above them.
  int first_sum_row, sum_rows, rows_above;
  int first_sum_column;  // negative, if it computes sums in the pool's padding
};

// What a lane holds: `fold` pooled pixels side by side, and a sum for each of their columns, which are its phases.
struct Lane {
  Lane() = default;
  Lane(const RealProblem& problem, int pooled_pixels);

  int fold = 1;
  int columns = 1;  // of sums, from one lane to the next
  int phases = 1;   // fewer, if the pool skips some
  int period = 1;   // the input's values from one lane to the next
  int pixels = 1;   // of the input, that its sums read
};

// What a scheme spends on a tile. Costs count vector instructions, which ranks schemes alike on every core.
struct RowCosts {
  int step_rows;        // of sums, which it computes together
  int spare_rows;       // that it writes below a step
  int step_calls;       // of kernels, for a block of outputs
  double vector;        // one vector of sums of one output
  double step_rows_in;  // rows of the band for each step
  double extra_rows_in;
  double weight_bytes, row_in_planes;  // for what the caches must hold
  double row_in;                       // one vector's worth of a row of the band
};

// Sums are [output of the block][row][phase][lane]. Strides count bytes.
//
// Tiles do not depend on the number of threads, so that rounding does not either.
struct RealLayout {
  RealLayout() = default;
  RealLayout(const RealProblem& problem, const Lane& each_lane, const micro::RealKernels& kernels,
             const RowCosts& costs);

  RealTile Tile(const RealProblem& problem, int task) const;
  int64_t sums_bytes() const { return block_outputs * output_stride; }

  size_t run_bytes() const { return static_cast<size_t>(vectors) * lanes * micro::kWordBytes; }

  // The vectors of one phase of `rows` rows of sums, whose input is `band_stride` from row to row.
  std::vector<micro::Spot> Spots(int rows, int64_t band_stride) const;

  Lane lane;
  int lanes = 0, block_outputs = 0;
  int tile_rows = 0, tile_columns = 0, tasks = 0;
  int sum_rows = 0;  // of the largest tile
  int vectors = 0;   // of one phase of a row
  // The columns of the pool's left padding that get no sums, and the lanes that make room for them in each phase.
  int skipped_columns = 0, leading_lanes = 0;
  int64_t phase_stride = 0, row_stride = 0, output_stride = 0;
  double cycles = 0;

 private:
  void SkipPadding(const Axis& pool);
  void SetRows(const RealProblem& problem, const RowCosts& costs, int rows);

  int cache_bytes_ = 0;
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_REAL_LAYOUT_H_
