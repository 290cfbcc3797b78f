// What every op has in common. docs/format.md defines what each one computes.
//
// An op is created once from its options and constants, reshaped whenever its input's shape changes, and then run
// any number of times. Creating and reshaping check everything, and may throw std::bad_alloc. Running cannot fail,
// and allocates nothing.
#ifndef KERNELS_OPS_OP_H_
#define KERNELS_OPS_OP_H_

#include <cstddef>
#include <cstdint>
#include <vector>

#include "kernels/ops/status.h"

namespace bnnconv {

class ThreadPool;

// Limits, which keep all size arithmetic far from overflow.
inline constexpr int kMaxRank = 8;
inline constexpr int kMaxChannels = 1 << 24;           // also of the products in one binary sum
inline constexpr int kMaxWindow = 1 << 16;             // of a kernel's area, a stride, a dilation or a padding
inline constexpr int64_t kMaxBytes = (1LL << 31) - 1;  // of one tensor, or of one op's scratch or packed weights
inline constexpr int kMaxPlanes = 3;                   // of bits, whose signs add up to a ternary or 2-bit value

inline constexpr size_t kScratchAlignment = 64;

enum class DataType : uint8_t { kBits, kInt8, kFloat32 };

// A tensor's dimensions as stored: the last axis of packed bits counts 32-bit words. Axes may be empty, but the last.
using Shape = std::vector<int>;

// A constant, aligned for its type, which must outlive the op. An absent one is empty.
template <class T>
struct Span {
  const T* data = nullptr;
  size_t size = 0;

  bool empty() const { return size == 0; }
  const T& operator[](size_t i) const { return data[i]; }
};

// Tensors are aligned for their type, need no spare bytes after them, and the output overlaps no other
// unless the op says that it may.
struct Buffers {
  const void* input = nullptr;
  const void* shortcut = nullptr;  // of the output's type and shape, which the caller checks
  void* output = nullptr;
  void* scratch = nullptr;  // scratch_bytes() at kScratchAlignment; holds nothing between runs, so ops can share it
};

class Op {
 public:
  virtual ~Op() = default;

  // `threads` is that of the pool given to Run. After an error the op must not run until a reshape succeeds.
  virtual Status Reshape(const Shape& input, int threads, Shape* output) = 0;
  virtual size_t scratch_bytes() const { return 0; }
  // The scheme that the last reshape chose, or "" if there was nothing to choose.
  virtual const char* scheme_name() const { return ""; }
  virtual void Run(const Buffers& buffers, ThreadPool& pool) const = 0;
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_OP_H_
