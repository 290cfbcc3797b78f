#include "kernels/ops/real/layout.h"

#include <algorithm>

namespace bnnconv {
namespace {

using micro::kWordBytes;

constexpr int kCacheLine = 64;
constexpr int kSumsInL1 = 14 << 10, kSumsInL2 = 96 << 10;  // bytes, which leave room for the band and the weights
constexpr int kMaxTileRows = 64;
constexpr int kPlentyOfTasks = 8;

// In instructions: to start a tile, a block of its outputs and a row of its band, and for a line that misses L1.
constexpr double kPerTile = 150, kPerBlock = 150, kPerBandRow = 60, kPerMiss = 6;

int SumRows(const Axis& pool, int rows) { return (rows - 1) * pool.stride + pool.kernel; }

}  // namespace

RealLayout::RealLayout(const RealProblem& problem, int vector_lanes, const RowCosts& costs)
    : lanes(vector_lanes), block_outputs(problem.outputs > micro::kQuad ? micro::kMaxProductOutputs : micro::kQuad) {
  // As wide as lets the sums of the fewest rows stay in L1, but a narrow strip wastes too much on its edges.
  constexpr int kNarrowest = 128, kLineValues = 8 << 10;
  const Axis& pool = problem.pool_x;
  const int fewest_rows = std::max(problem.pool_y.kernel, costs.step_rows + costs.spare_rows);
  const int sums = std::max(kNarrowest, kSumsInL1 / (block_outputs * kWordBytes * fewest_rows));
  const int widest = std::max(1, std::min(sums / problem.phases(), kLineValues / problem.period()) / lanes) * lanes;
  const int overlap = (pool.kernel - 1) / pool.stride;  // the lanes after its own that a pooled pixel reads
  const int strips = DivideUp(pool.output, widest);
  vectors = DivideUp(DivideUp(pool.output, strips) + overlap, lanes);
  tile_columns = std::min(vectors * lanes - overlap, pool.output);
  phase_stride = vectors * lanes * kWordBytes;
  row_stride = problem.phases() * phase_stride;
  if (strips == 1) {  // lanes that hold nothing but the pool's padding need no sums
    const int64_t inside = DivideUp(pool.input + pool.pad_before, pool.stride);
    vectors = static_cast<int>(std::min<int64_t>(vectors, DivideUp(inside, lanes)));
  }

  int best_rows = 1;
  double best = 0;
  for (int rows = 1; rows <= std::min(problem.pool_y.output, kMaxTileRows); ++rows) {
    SetRows(problem, costs, rows);
    if (rows > 1 && sums_bytes() > kSumsInL2) break;
    // Threads need several tasks, which is worth a little.
    constexpr double kPerMissingTask = 0.01;
    const double burden = cycles * (1 + kPerMissingTask * std::max(kPlentyOfTasks - tasks, 0));
    if (rows > 1 && burden >= best) continue;
    best = burden;
    best_rows = rows;
  }
  SetRows(problem, costs, best_rows);
}

void RealLayout::SetRows(const RealProblem& problem, const RowCosts& costs, int rows) {
  const Axis& pool = problem.pool_y;
  tile_rows = rows;
  sum_rows = SumRows(pool, rows);
  // The pool's padding may move the steps down. A vector of lanes may be read past the last row, and an odd number of
  // lines keeps the outputs in different sets of the cache.
  const int room = pool.pad_before > 0 ? sum_rows + costs.step_rows - 1 : RoundUp(sum_rows, costs.step_rows);
  output_stride = (DivideUp((room + costs.spare_rows) * row_stride + lanes * kWordBytes, kCacheLine) | 1) * kCacheLine;

  const int bands = DivideUp(pool.output, rows), last_rows = pool.output - (bands - 1) * rows;
  // An output that is too large is refused before this, so the product fits.
  tasks = problem.batch * DivideUp(problem.pool_x.output, tile_columns) * bands;
  const double steps =
      (bands - 1.0) * DivideUp(sum_rows, costs.step_rows) + DivideUp(SumRows(pool, last_rows), costs.step_rows);
  const double misses = sums_bytes() > kSumsInL1 ? 2.0 * lanes * kWordBytes / kCacheLine : 0;
  const double per_step =
      (costs.vector + misses * kPerMiss) * costs.step_rows * problem.phases() * vectors * problem.outputs;
  const double rows_in = steps * costs.step_rows_in + bands * costs.extra_rows_in;
  const double per_band = kPerTile + kPerBlock * DivideUp(problem.outputs, block_outputs);
  cycles = (steps * per_step + rows_in * (kPerBandRow + vectors * costs.row_in) + bands * per_band) * tasks / bands;
}

RealTile RealLayout::Tile(const RealProblem& problem, int task) const {
  const Axis& pool = problem.pool_y;
  const int strips = DivideUp(problem.pool_x.output, tile_columns), bands = DivideUp(pool.output, tile_rows);
  const int top = task / strips % bands * tile_rows, left = task % strips * tile_columns;
  const int rows = std::min(tile_rows, pool.output - top);
  const Inside inside(pool.Start(top), 1, SumRows(pool, rows), pool.input);
  return {.image = task / strips / bands,
          .top = top,
          .left = left,
          .rows = rows,
          .columns = std::min(tile_columns, problem.pool_x.output - left),
          .first_sum_row = static_cast<int>(pool.Start(top) + inside.first),
          .sum_rows = inside.end - inside.first,
          .rows_above = inside.first};
}

std::vector<micro::Spot> RealLayout::Spots(int rows, int64_t band_stride) const {
  std::vector<micro::Spot> spots;
  for (int row = 0; row < rows; ++row) {
    for (int at = 0; at < vectors * lanes * kWordBytes; at += lanes * kWordBytes) {
      spots.push_back({static_cast<int32_t>(row * band_stride + at), static_cast<int32_t>(row * row_stride + at)});
    }
  }
  return spots;
}

}  // namespace bnnconv
