// The threads and scratch memory that the nodes of one graph share. They run one at a time, so one scratch buffer
// serves them all, and stays in the cache from layer to layer.
#ifndef KERNELS_TFLITE_WORKSPACE_H_
#define KERNELS_TFLITE_WORKSPACE_H_

#include <cstddef>
#include <memory>
#include <new>

#include "kernels/ops/op.h"
#include "kernels/ops/thread_pool.h"
#include "kernels/tflite/abi.h"

namespace bnnconv {

class Workspace {
 public:
  // The workspace of this graph at its current number of threads. It lasts as long as a node holds it.
  static std::shared_ptr<Workspace> Of(const TfLiteContext& context);

  explicit Workspace(int threads) : pool_(threads) {}

  ThreadPool& pool() { return pool_; }
  void* scratch() { return scratch_.get(); }

  // May move the scratch memory. If it throws, the old memory stays.
  void ReserveScratch(size_t bytes);

 private:
  struct AlignedDelete {
    void operator()(void* memory) const { operator delete(memory, std::align_val_t{kScratchAlignment}); }
  };

  ThreadPool pool_;
  std::unique_ptr<void, AlignedDelete> scratch_;
  size_t scratch_bytes_ = 0;
};

}  // namespace bnnconv

#endif  // KERNELS_TFLITE_WORKSPACE_H_
