// Tasks cover a convolution once, and split evenly between threads.
#include "kernels/ops/conv/tiling.h"

#include "kernels/ops/ops_testing.h"

namespace bnnconv::testing {
namespace {

// The work of the busiest thread over an equal share, if each task goes to the first thread that is free.
double Imbalance(const Problem& problem, const TileLimits& limits, int threads) {
  const Tiling tiling(problem, limits, threads);
  std::vector<int> loads(threads);
  double total = 0;
  for (int task = 0; task < tiling.tasks(); ++task) {
    const Tile tile = tiling[task];
    Require(tile.rows > 0 && tile.rows <= tiling.max_rows(), "a tile has ", tile.rows, " rows");
    Require(tile.columns > 0 && tile.columns <= tiling.max_columns(), "a tile has ", tile.columns, " columns");
    const int work = tile.pixels() * (tile.end_output - tile.first_output);
    *std::min_element(loads.begin(), loads.end()) += work;
    total += work;
  }
  Require(total == problem.pixels() * problem.filter.outputs, "the tasks do not add up to the layer");
  return *std::max_element(loads.begin(), loads.end()) * threads / total;
}

void TestLayer(int batch, int height, int width, int outputs) {
  Problem problem;
  problem.batch = batch;
  problem.y.output = height;
  problem.x.output = width;
  problem.filter.outputs = outputs;
  for (const TileLimits& limits :
       {TileLimits::OfPixels(problem, 800, 320, 32), TileLimits::OfPixels(problem, 224, 96, 64)}) {
    for (int threads = 2; threads <= 4; ++threads) {
      context = Status::Error(batch, "x", height, "x", width, "x", outputs, " on ", threads, " threads").message();
      const double imbalance = Imbalance(problem, limits, threads);
      // Layers come in powers of two, which three threads cannot always share well.
      Require(imbalance <= (threads == 3 ? 1.5 : 1.2), "the busiest thread has ", imbalance, " times its share");
    }
  }
}

}  // namespace
}  // namespace bnnconv::testing

int main() {
  using bnnconv::testing::TestLayer;
  for (const int batch : {1, 3}) {
    for (const int size : {7, 14, 28, 37, 56}) {
      for (const int outputs : {32, 64, 128, 256, 512}) TestLayer(batch, size, size, outputs);
    }
  }
  TestLayer(1, 1, 1, 4096);
  TestLayer(1, 1, 1000, 64);
}
