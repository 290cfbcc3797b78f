#ifndef KERNELS_OPS_THREAD_POOL_H_
#define KERNELS_OPS_THREAD_POOL_H_

#include <memory>

namespace bnnconv {

// Shares loops between the calling thread and `threads - 1` workers.
//
// Each thread starts on its own stretch of the tasks, so that from layer to layer it keeps the same part of an image
// in its cache. But our workers take turns with XNNPACK's, which keep spinning after their op ends, so a worker may get
// no core for a while. Tasks are therefore claimed one at a time, and a thread that runs out takes the others'.
//
// One thread at a time may use a pool. It keeps working in the child of a fork().
class ThreadPool {
 public:
  explicit ThreadPool(int threads);
  ~ThreadPool();
  ThreadPool(const ThreadPool&) = delete;
  ThreadPool& operator=(const ThreadPool&) = delete;

  int threads() const { return threads_; }

  // Whether the workers are still looking for work, so that a loop would start without a system call. Only a hint.
  bool is_awake() const;

  // Calls f(task, worker) for each task in [0, tasks), and returns when all are done. Allocates nothing.
  // Calls that overlap have different `worker`s in [0, threads()), so it can index scratch memory.
  template <class F>
  void ParallelFor(int tasks, F&& f) {
    if (threads_ == 1 || tasks <= 1) {
      for (int task = 0; task < tasks; ++task) f(task, 0);
      return;
    }
    auto call = [&f](int task, int worker) { f(task, worker); };
    Run({tasks, &call, [](void* body, int task, int worker) { (*static_cast<decltype(call)*>(body))(task, worker); }});
  }

 private:
  struct Loop {
    int tasks;
    void* body;
    void (*call)(void* body, int task, int worker);
  };
  class Workers;

  void Run(const Loop& loop);
  void ForgetWorkersLostInFork();

  int threads_;
  std::unique_ptr<Workers> workers_;
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_THREAD_POOL_H_
