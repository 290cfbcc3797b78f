// Memory aligned to cache lines.
#ifndef KERNELS_OPS_MEMORY_H_
#define KERNELS_OPS_MEMORY_H_

#include <cstddef>
#include <cstdint>
#include <vector>

#include "kernels/ops/bits.h"
#include "kernels/ops/op.h"

namespace bnnconv {

// Starts as zeros.
class AlignedBytes {
 public:
  explicit AlignedBytes(size_t bytes = 0) : lines_(DivideUp(bytes, kScratchAlignment)) {}

  uint8_t* data() { return reinterpret_cast<uint8_t*>(lines_.data()); }
  const uint8_t* data() const { return reinterpret_cast<const uint8_t*>(lines_.data()); }

 private:
  struct alignas(kScratchAlignment) Line {
    uint8_t bytes[kScratchAlignment];
  };
  std::vector<Line> lines_;
};

// Where an array lies in a worker's scratch memory.
template <class T>
struct ScratchArray {
  size_t offset = 0;

  T* In(void* scratch) const { return reinterpret_cast<T*>(static_cast<uint8_t*>(scratch) + offset); }
};

// Places arrays one after another. The offsets are good once bytes() is known to be within kMaxBytes.
class ScratchLayout {
 public:
  template <class T>
  void Place(ScratchArray<T>* array, int64_t count) {
    array->offset = static_cast<size_t>(bytes_);
    bytes_ += RoundUp(count * int64_t{sizeof(T)}, int64_t{kScratchAlignment});
  }

  int64_t bytes() const { return bytes_; }

 private:
  int64_t bytes_ = 0;
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_MEMORY_H_
