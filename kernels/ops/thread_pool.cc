#include "kernels/ops/thread_pool.h"

#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <cfenv>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <mutex>
#include <optional>
#include <system_error>
#include <thread>
#include <vector>

namespace bnnconv {
namespace {

constexpr size_t kCacheLine = 64;

// Bridges the gap between two of our ops, and wastes little when the next op is XNNPACK's.
constexpr std::chrono::microseconds kSpinTime{100};

// Counts the fork() calls that led to this process, without the system call that getpid() would cost each loop.
int ForkCount() {
  static std::atomic<int> forks{0};
  [[maybe_unused]] static const int registered = pthread_atfork(nullptr, nullptr, [] { ++forks; });
  return forks.load(std::memory_order_relaxed);
}

void Pause() {
#if defined(__x86_64__) || defined(__i386__)
  __builtin_ia32_pause();
#elif defined(__aarch64__) || defined(__arm__)
  asm volatile("yield");
#endif
}

// Returns whether `done` came true within kSpinTime. Yielding lends the core to a thread with real work, but it is a
// system call, which would add to the delay of every loop if nothing came between.
template <class Done>
bool SpinUntil(Done done) {
  constexpr int kPausesPerYield = 256;
  if (done()) return true;
  const auto deadline = std::chrono::steady_clock::now() + kSpinTime;
  do {
    for (int i = 0; i < kPausesPerYield; ++i) {
      if (done()) return true;
      Pause();
    }
    std::this_thread::yield();
  } while (std::chrono::steady_clock::now() < deadline);
  return false;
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

  bool has_sleepers() const { return sleepers_ > 0; }

  void Notify() {
    if (!has_sleepers()) return;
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

// The tasks that one thread starts with. It takes them from the front, and the others take what is left from the back.
class alignas(kCacheLine) Share {
 public:
  void Assign(int64_t first, int64_t end) { range_.store(first << 32 | end, std::memory_order_release); }

  std::optional<int> Claim(bool from_front) {
    for (int64_t range = range_; First(range) < End(range);) {
      if (range_.compare_exchange_weak(range, from_front ? range + (int64_t{1} << 32) : range - 1)) {
        return from_front ? First(range) : End(range) - 1;
      }
    }
    return std::nullopt;
  }

 private:
  static int First(int64_t range) { return static_cast<int>(range >> 32); }
  static int End(int64_t range) { return static_cast<int>(range & INT32_MAX); }

  std::atomic<int64_t> range_{0};
};

}  // namespace

class ThreadPool::Workers {
 public:
  explicit Workers(int threads) : shares_(threads) {
    threads_.reserve(threads - 1);
    try {
      for (int worker = 1; worker < threads; ++worker) threads_.emplace_back([this, worker] { Serve(worker); });
    } catch (const std::system_error&) {
      return;  // The system has no more threads to give. Those that started, and the caller, do all the tasks.
    }
  }

  ~Workers() {
    stopping_ = true;
    ++loops_;
    started_.Notify();
    for (std::thread& thread : threads_) thread.join();
  }

  bool lost_in_fork() const { return fork_count_ != ForkCount(); }
  bool is_awake() const { return !started_.has_sleepers(); }

  void Run(const Loop& loop) {
    loop_ = loop;
    std::fegetenv(&float_environment_);
    unfinished_.store(loop.tasks, std::memory_order_relaxed);
    const auto threads = static_cast<int64_t>(shares_.size());
    const auto start = [&](int64_t share) { return (share * loop.tasks + threads - 1) / threads; };
    for (int64_t share = 0; share < threads; ++share) shares_[share].Assign(start(share), start(share + 1));
    ++loops_;
    started_.Notify();
    RunTasks(0);
    finished_.Await([this] { return unfinished_ == 0; });
  }

 private:
  void Serve(int worker) {
    for (uint32_t seen = loops_; !stopping_; seen = loops_) {
      RunTasks(worker);
      started_.Await([&] { return loops_ != seen; });
    }
  }

  // `loop_` is read only while holding a task, which keeps Run() from returning. So a worker that wakes late joins
  // whichever loop is current, and nobody waits for it.
  void RunTasks(int worker) {
    int held = 0;
    for (size_t i = 0; i < shares_.size(); ++i) {
      Share& share = shares_[(worker + i) % shares_.size()];
      while (const std::optional<int> task = share.Claim(/*from_front=*/i == 0)) {
        // TFLite flushes denormals on its own thread, and a result must not depend on who computed it.
        if (held++ == 0 && worker != 0) std::fesetenv(&float_environment_);
        loop_.call(loop_.body, *task, worker);
      }
    }
    if (held > 0 && unfinished_.fetch_sub(held) == held) finished_.Notify();
  }

  const int fork_count_ = ForkCount();
  std::vector<Share> shares_;
  std::atomic<bool> stopping_{false};
  // What the caller writes and what the workers write have a cache line each.
  alignas(kCacheLine) std::atomic<uint32_t> loops_{0};
  Loop loop_{};
  std::fenv_t float_environment_{};
  alignas(kCacheLine) std::atomic<int> unfinished_{0};
  alignas(kCacheLine) Signal started_;
  Signal finished_;
  std::vector<std::thread> threads_;
};

ThreadPool::ThreadPool(int threads) : threads_(std::max(threads, 1)) {
  if (threads_ > 1) workers_ = std::make_unique<Workers>(threads_);
}

ThreadPool::~ThreadPool() { ForgetWorkersLostInFork(); }

bool ThreadPool::is_awake() const { return workers_ && workers_->is_awake(); }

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
