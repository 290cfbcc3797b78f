#include "kernels/ops/thread_pool.h"

#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <cfenv>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

namespace bnnconv {
namespace {

// Bridges the gap between two of our ops, and wastes little when the next op is XNNPACK's.
constexpr std::chrono::microseconds kSpinTime{100};

// Counts the fork() calls that led to this process, without the system call that getpid() would cost each loop.
int ForkCount() {
  static std::atomic<int> forks{0};
  [[maybe_unused]] static const int registered = pthread_atfork(nullptr, nullptr, [] { ++forks; });
  return forks.load(std::memory_order_relaxed);
}

// Returns whether `done` came true within kSpinTime. Yielding lends the core to a thread with real work.
template <class Done>
bool SpinUntil(Done done) {
  const auto deadline = std::chrono::steady_clock::now() + kSpinTime;
  while (!done()) {
    if (std::chrono::steady_clock::now() > deadline) return false;
    std::this_thread::yield();
  }
  return true;
}

// Lets threads wait for a condition on atomics. Notifying takes no lock unless someone is asleep.
class Signal {
 public:
  template <class Done>
  void Await(Done done) {
    if (SpinUntil(done)) return;
    std::unique_lock lock(mutex_);
    ++sleepers_;
    changed_.wait(lock, done);
    --sleepers_;
  }

  void Notify() {
    if (sleepers_ == 0) return;
    // A sleeper holds the lock from its last look at the condition until it waits.
    mutex_.lock();
    mutex_.unlock();
    changed_.notify_all();
  }

 private:
  std::atomic<int> sleepers_{0};
  std::mutex mutex_;
  std::condition_variable changed_;
};

}  // namespace

class ThreadPool::Workers {
 public:
  explicit Workers(int threads) {
    threads_.reserve(threads - 1);
    try {
      for (int worker = 1; worker < threads; ++worker) threads_.emplace_back([this, worker] { Serve(worker); });
    } catch (const std::system_error&) {
      return;  // The system has no more threads to give. Those that started, and the caller, do all the tasks.
    }
  }

  ~Workers() {
    stopping_ = true;
    started_.Notify();
    for (std::thread& thread : threads_) thread.join();
  }

  bool lost_in_fork() const { return fork_count_ != ForkCount(); }

  void Run(const Loop& loop) {
    loop_ = loop;
    std::fegetenv(&float_environment_);
    unfinished_ = loop.tasks;
    unclaimed_ = loop.tasks;
    started_.Notify();
    RunTasks(0);
    finished_.Await([this] { return unfinished_ == 0; });
  }

 private:
  void Serve(int worker) {
    while (!stopping_) {
      RunTasks(worker);
      started_.Await([this] { return unclaimed_ > 0 || stopping_; });
    }
  }

  // `loop_` is read only while holding a task, which keeps Run() from returning. So a worker that wakes late joins
  // whichever loop is current, and nobody waits for it.
  void RunTasks(int worker) {
    for (int left = unclaimed_; left > 0; left = unclaimed_) {
      if (!unclaimed_.compare_exchange_weak(left, left - 1)) continue;
      // TFLite flushes denormals on its own thread, and a result must not depend on who computed it.
      if (worker != 0) std::fesetenv(&float_environment_);
      loop_.call(loop_.body, loop_.tasks - left, worker);
      if (--unfinished_ == 0) finished_.Notify();
    }
  }

  const int fork_count_ = ForkCount();
  Loop loop_{};
  std::fenv_t float_environment_{};
  std::atomic<int> unclaimed_{0};
  std::atomic<int> unfinished_{0};
  std::atomic<bool> stopping_{false};
  Signal started_;
  Signal finished_;
  std::vector<std::thread> threads_;
};

ThreadPool::ThreadPool(int threads) : threads_(std::max(threads, 1)) {
  if (threads_ > 1) workers_ = std::make_unique<Workers>(threads_);
}

ThreadPool::~ThreadPool() { ForgetWorkersLostInFork(); }

void ThreadPool::Run(const Loop& loop) {
  ForgetWorkersLostInFork();
  if (!workers_) workers_ = std::make_unique<Workers>(threads_);
  workers_->Run(loop);
}

// A child has none of its parent's threads, and their locks may be held for ever. Leaking is the only safe end.
void ThreadPool::ForgetWorkersLostInFork() {
  if (workers_ && workers_->lost_in_fork()) {
    [[maybe_unused]] const Workers* leaked = workers_.release();
  }
}

}  // namespace bnnconv
