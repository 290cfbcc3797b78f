#include "kernels/ops/conv/tiling.h"

#include <algorithm>
#include <numeric>

namespace bnnconv {

TileLimits TileLimits::OfPixels(const Problem& problem, int pixels, int min_pixels, int output_block) {
  constexpr int kFewRows = 8;
  const int widest = std::max(1, pixels / std::min(problem.y.output, kFewRows));
  const int columns = DivideUp(problem.x.output, DivideUp(problem.x.output, widest));
  return {std::max(1, pixels / columns), columns, min_pixels, output_block};
}

double TileLimits::CountTiles(const Problem& problem) const {
  return static_cast<double>(problem.batch) * DivideUp(problem.y.output, max_rows) *
         DivideUp(problem.x.output, max_columns);
}

Tiling::Tiling(const Problem& problem, const TileLimits& limits, int threads)
    : batch_(problem.batch),
      outputs_(problem.filter.outputs),
      output_block_(limits.output_block),
      y_{problem.y.output, DivideUp(problem.y.output, limits.max_rows)},
      x_{problem.x.output, DivideUp(problem.x.output, limits.max_columns)},
      blocks_{DivideUp(outputs_, output_block_), 1} {
  // Unless there are plenty of tasks, make their number a multiple of the threads.
  constexpr int kPlentyPerThread = 8;
  if (tasks() % threads == 0 || tasks() / threads >= kPlentyPerThread) return;
  Split& longer = y_.size >= x_.size / x_.parts || y_.size >= 2 * threads * y_.parts ? y_ : x_;
  const Split whole = longer;
  longer.parts = RoundUp(whole.parts, threads / std::gcd(threads, tasks() / whole.parts));
  const int pixels = y_.size / y_.parts * (x_.size / x_.parts);
  const bool is_even = longer.size % longer.parts == 0 || longer.size / longer.parts >= kPlentyPerThread;
  if (pixels >= limits.min_pixels && is_even) return;

  const Split finer = longer;
  longer = whole;
  const int shares = threads / std::gcd(threads, tasks());
  const bool leaves_idle = blocks_.size < shares && shares % blocks_.size != 0;
  if (blocks_.size % shares != 0 && (pixels >= limits.min_pixels / 2 || leaves_idle) && pixels > 0) {
    longer = finer;
  } else {
    blocks_.parts = std::min(shares, blocks_.size);
    // Even a tile that is too small beats an idle thread.
    longer.parts = std::min(longer.parts * (shares / blocks_.parts), longer.size);
  }
}

Tile Tiling::operator[](int task) const {
  // Outputs vary slowest, so that threads which share a tile seldom write one cache line at the same time.
  const int column = task % x_.parts, row = task / x_.parts % y_.parts;
  const int image = task / x_.parts / y_.parts % batch_, share = task / x_.parts / y_.parts / batch_;
  const int top = y_.Start(row), left = x_.Start(column);
  return {image,
          top,
          left,
          y_.Start(row + 1) - top,
          x_.Start(column + 1) - left,
          blocks_.Start(share) * output_block_,
          std::min(blocks_.Start(share + 1) * output_block_, outputs_)};
}

}  // namespace bnnconv
