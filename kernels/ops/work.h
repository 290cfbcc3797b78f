// Sharing work between threads.
#ifndef KERNELS_OPS_WORK_H_
#define KERNELS_OPS_WORK_H_

#include <algorithm>
#include <cstdint>

#include "kernels/ops/thread_pool.h"

namespace bnnconv {

// How many threads some cycles of work can keep busy for longer than it takes to set them going.
inline int UsefulThreads(double cycles, int threads, bool are_awake = false) {
  constexpr double kCyclesToHandOver = 4000, kCyclesToWake = 25000;
  const double cycles_per_thread = are_awake ? kCyclesToHandOver : kCyclesToWake;
  return static_cast<int>(std::max(1.0, std::min<double>(cycles / cycles_per_thread, threads)));
}

// Calls f(first, end, worker) on parts of [0, rows).
template <class F>
void ShareRowsByWorker(ThreadPool& pool, int rows, double cycles_per_row, F&& f) {
  const int parts = std::min(rows, UsefulThreads(rows * cycles_per_row, pool.threads(), pool.is_awake()));
  pool.ParallelFor(parts, [&](int part, int worker) {
    f(static_cast<int>(int64_t{rows} * part / parts), static_cast<int>(int64_t{rows} * (part + 1) / parts), worker);
  });
}

template <class F>
void ShareRows(ThreadPool& pool, int rows, double cycles_per_row, F&& f) {
  ShareRowsByWorker(pool, rows, cycles_per_row, [&](int first, int end, int /*worker*/) { f(first, end); });
}

}  // namespace bnnconv

#endif  // KERNELS_OPS_WORK_H_
