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
};

// What a scheme spends on a tile. Costs count vector instructions, which ranks schemes alike on every core.
struct RowCosts {
  int step_rows;        // of sums, which it computes together
  int spare_rows;       // that it writes below a step
  double vector;        // one vector of sums of one output
  double step_rows_in;  // rows of the band for each step
  double extra_rows_in;
  double row_in;  // one vector's worth of a row of the band
};

// Sums are [output of the block][row][phase][lane]. Strides count bytes.
//
// Tiles do not depend on the number of threads, so that rounding does not either.
struct RealLayout {
  RealLayout() = default;
  RealLayout(const RealProblem& problem, int lanes, const RowCosts& costs);

  RealTile Tile(const RealProblem& problem, int task) const;
  int64_t sums_bytes() const { return block_outputs * output_stride; }

  // The vectors of one phase of `rows` rows of sums, whose input is `band_stride` from row to row.
  std::vector<micro::Spot> Spots(int rows, int64_t band_stride) const;

  int lanes = 0, block_outputs = 0;
  int tile_rows = 0, tile_columns = 0, tasks = 0;
  int sum_rows = 0;  // of the largest tile
  int vectors = 0;   // of one phase of a row
  int64_t phase_stride = 0, row_stride = 0, output_stride = 0;
  double cycles = 0;

 private:
  void SetRows(const RealProblem& problem, const RowCosts& costs, int rows);
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_REAL_LAYOUT_H_
