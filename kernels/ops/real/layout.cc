#include "kernels/ops/real/layout.h"

#include <algorithm>

namespace bnnconv {
namespace {

using micro::kWordBytes;

constexpr int kCacheLine = 64;
constexpr int kSumsInL1 = 14 << 10, kSumsInL2 = 96 << 10;  // bytes, which leave room for the band and the weights
constexpr int kL1Bytes = 32 << 10;
constexpr int kMaxTileRows = 64;
constexpr int kPlentyOfTasks = 8;

// In instructions: to start a tile, a block of its outputs, a kernel and a row of its band, and for a line that misses
// L1.
constexpr double kPerTile = 150, kPerBlock = 150, kPerCall = 80, kPerBandRow = 60, kPerMiss = 6, kPerL2Miss = 24;

// The sums that some pooled pixels in a line cover.
int Covered(const Axis& pool, int pixels) { return (pixels - 1) * pool.stride + pool.kernel; }

}  // namespace

Lane::Lane(const RealProblem& problem, int pooled_pixels)
    : fold(pooled_pixels),
      columns(fold * problem.pool_x.stride),
      phases(fold > 1 ? columns : std::min(columns, problem.pool_x.kernel)),
      period(columns * problem.x.stride * problem.channels),
      pixels(static_cast<int>((phases - 1) * problem.x.stride + problem.x.span())) {}

RealLayout::RealLayout(const RealProblem& problem, const Lane& each_lane, const micro::RealKernels& kernels,
                       const RowCosts& costs)
    : lane(each_lane),
      lanes(kernels.lanes),
      block_outputs(problem.outputs > micro::kQuad ? micro::kMaxProductOutputs : micro::kQuad),
      cache_bytes_(kernels.cache_bytes) {
  // As wide as lets the sums of the fewest rows stay in L1, but a narrow strip wastes too much on its edges.
  constexpr int kNarrowest = 128, kLineValues = 8 << 10;
  const Axis& pool = problem.pool_x;
  const int fewest_rows = std::max(problem.pool_y.kernel, costs.step_rows + costs.spare_rows);
  const int sums = std::max(kNarrowest, kSumsInL1 / (block_outputs * kWordBytes * fewest_rows));
  const int widest = std::max(1, std::min(sums / lane.phases, kLineValues / lane.period) / lanes) * lanes;
  const int overlap =
      (Covered(pool, lane.fold) - 1) / lane.columns;  // the lanes after its own that a lane's pools read
  const int row_lanes = DivideUp(pool.output, lane.fold), strips = DivideUp(row_lanes, widest);
  vectors = DivideUp(DivideUp(row_lanes, strips) + overlap, lanes);
  tile_columns = std::min((vectors * lanes - overlap) * lane.fold, pool.output);
  phase_stride = vectors * lanes * kWordBytes;
  if (strips == 1) SkipPadding(pool);
  row_stride = lane.phases * phase_stride;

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

// The pool's padding needs no sums. On the left, that moves every column, so it is done only where it saves a vector.
void RealLayout::SkipPadding(const Axis& pool) {
  const auto vectors_for = [&](int64_t columns) { return DivideUp(DivideUp(columns, lane.columns), lanes); };
  vectors = static_cast<int>(std::min<int64_t>(vectors, vectors_for(pool.input + pool.pad_before)));
  const int64_t with_right_padding = Covered(pool, pool.output) - pool.pad_before;
  const int64_t fewest = vectors_for(std::min<int64_t>(pool.input, with_right_padding));
  if (pool.pad_before == 0 || fewest >= vectors || lane.phases < lane.columns) return;
  vectors = static_cast<int>(fewest);
  skipped_columns = static_cast<int>(pool.pad_before);
  leading_lanes = static_cast<int>(vectors_for(skipped_columns)) * lanes;
  phase_stride = (leading_lanes + vectors_for(with_right_padding) * lanes) * kWordBytes;
}

void RealLayout::SetRows(const RealProblem& problem, const RowCosts& costs, int rows) {
  const Axis& pool = problem.pool_y;
  tile_rows = rows;
  sum_rows = Covered(pool, rows);
  // The pool's padding may move the steps down. A vector of lanes may be read past the last row, and an odd number of
  // lines keeps the outputs in different sets of the cache.
  const int room = pool.pad_before > 0 ? sum_rows + costs.step_rows - 1 : RoundUp(sum_rows, costs.step_rows);
  output_stride = (DivideUp((room + costs.spare_rows) * row_stride + lanes * kWordBytes, kCacheLine) | 1) * kCacheLine;

  const int bands = DivideUp(pool.output, rows), last_rows = pool.output - (bands - 1) * rows;
  // An output that is too large is refused before this, so the product fits.
  tasks = problem.batch * DivideUp(problem.pool_x.output, tile_columns) * bands;
  const double steps =
      (bands - 1.0) * DivideUp(sum_rows, costs.step_rows) + DivideUp(Covered(pool, last_rows), costs.step_rows);
  const double misses = sums_bytes() > kSumsInL1 ? 2.0 * lanes * kWordBytes / kCacheLine : 0;
  const double per_step =
      (costs.vector + misses * kPerMiss) * costs.step_rows * lane.phases * vectors * problem.outputs +
      kPerCall * costs.step_calls * DivideUp(problem.outputs, block_outputs);
  const double rows_in = steps * costs.step_rows_in + bands * costs.extra_rows_in;
  const int blocks = DivideUp(problem.outputs, block_outputs);
  // Each block reads the whole band, and each step all of the weights.
  const double band_bytes = rows_in / bands * costs.row_in_planes * static_cast<double>(run_bytes());
  const double held = band_bytes + costs.weight_bytes + static_cast<double>(sums_bytes());
  const double from_l2 =
      held > kL1Bytes ? band_bytes * blocks + costs.weight_bytes * (costs.step_rows > 1 ? steps / bands : 1) : 0;
  const double from_memory =
      held > cache_bytes_ ? held + (band_bytes > cache_bytes_ / 2.0 ? band_bytes * blocks : 0) : 0;
  const double per_band = kPerTile + kPerBlock * blocks + (from_l2 * kPerMiss + from_memory * kPerL2Miss) / kCacheLine;
  cycles = (steps * per_step + rows_in * (kPerBandRow + vectors * costs.row_in) + bands * per_band) * tasks / bands;
}

RealTile RealLayout::Tile(const RealProblem& problem, int task) const {
  const Axis& pool = problem.pool_y;
  const int strips = DivideUp(problem.pool_x.output, tile_columns), bands = DivideUp(pool.output, tile_rows);
  const int top = task / strips % bands * tile_rows, left = task % strips * tile_columns;
  const int rows = std::min(tile_rows, pool.output - top);
  const Inside inside(pool.Start(top), 1, Covered(pool, rows), pool.input);
  return {.image = task / strips / bands,
          .top = top,
          .left = left,
          .rows = rows,
          .columns = std::min(tile_columns, problem.pool_x.output - left),
          .first_sum_row = static_cast<int>(pool.Start(top) + inside.first),
          .sum_rows = inside.end - inside.first,
          .rows_above = inside.first,
          .first_sum_column = static_cast<int>(problem.pool_x.Start(left) + skipped_columns)};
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
