#include "kernels/ops/thread_pool.h"

#include <atomic>
#include <cfenv>
#include <chrono>
#include <thread>

#include "kernels/ops/ops_testing.h"

namespace bnnconv::testing {
namespace {

void TestEachTaskRunsOnce(int threads) {
  ThreadPool pool(threads);
  Random random(threads);
  std::vector<std::atomic<bool>> is_busy(threads);
  for (int loop = 0; loop < 2000; ++loop) {
    std::vector<int> runs(random.Between(0, 3 * threads));
    const bool dawdles = random.OneIn(100);
    pool.ParallelFor(static_cast<int>(runs.size()), [&](int task, int worker) {
      Require(!is_busy.at(worker).exchange(true), "two tasks at once had the same worker");
      if (dawdles) std::this_thread::sleep_for(std::chrono::microseconds(200));
      ++runs.at(task);
      is_busy[worker] = false;
    });
    Require(runs == std::vector<int>(runs.size(), 1), "a task did not run exactly once");
  }
}

// No task ends until all have begun, so a worker that stays asleep makes the test hang.
template <class F>
void RunOnEveryThread(ThreadPool& pool, F f) {
  std::atomic<int> begun{0};
  pool.ParallelFor(pool.threads(), [&](int /*task*/, int /*worker*/) {
    for (++begun; begun < pool.threads();) std::this_thread::yield();
    f();
  });
}

void TestSleepersWakeWithTheCallersRounding() {
  ThreadPool pool(3);
  for (const int rounding : {FE_UPWARD, FE_DOWNWARD, FE_TONEAREST}) {
    std::this_thread::sleep_for(std::chrono::milliseconds(20));
    std::fesetround(rounding);
    RunOnEveryThread(pool, [&] { Require(std::fegetround() == rounding, "a worker rounds differently"); });
  }
}

// The first task waits for all the rest, some of which began as its own thread's.
void TestAHeldUpThreadIsRelieved() {
  constexpr int kTasks = 10;
  ThreadPool pool(2);
  std::atomic<int> done{0};
  pool.ParallelFor(kTasks, [&](int task, int /*worker*/) {
    while (task == 0 && done < kTasks - 1) std::this_thread::yield();
    ++done;
  });
  Require(done == kTasks, "a task was lost");
}

}  // namespace
}  // namespace bnnconv::testing

int main() {
  using namespace bnnconv::testing;
  for (const int threads : {1, 2, 5}) TestEachTaskRunsOnce(threads);
  TestSleepersWakeWithTheCallersRounding();
  TestAHeldUpThreadIsRelieved();
}
