// Records a thread's allocations. Only one file of a program may include this.
#ifndef KERNELS_TFLITE_ALLOCATIONS_TESTING_H_
#define KERNELS_TFLITE_ALLOCATIONS_TESTING_H_

#include <algorithm>
#include <cstddef>
#include <cstdlib>
#include <new>

namespace bnnconv::testing {

// Workers run nothing that the caller does not.
inline thread_local size_t allocations = 0, largest_allocation = 0;

inline void RecordAllocation(size_t bytes) {
  ++allocations;
  largest_allocation = std::max(largest_allocation, bytes);
}

}  // namespace bnnconv::testing

#ifdef __has_feature
#if __has_feature(address_sanitizer) || __has_feature(thread_sanitizer)
#define BNNCONV_SANITIZER_OWNS_NEW
#endif
#endif

#ifdef BNNCONV_SANITIZER_OWNS_NEW

#include <sanitizer/allocator_interface.h>

inline const int kAllocationHooks = __sanitizer_install_malloc_and_free_hooks(
    [](const volatile void*, size_t bytes) { bnnconv::testing::RecordAllocation(bytes); }, [](const volatile void*) {});

#else

// The standard library's other forms call these, and its `delete` calls free().
// NOLINTBEGIN(misc-definitions-in-headers)
[[gnu::noinline]] void* operator new(size_t bytes, std::align_val_t alignment) {
  bnnconv::testing::RecordAllocation(bytes);
  void* memory = nullptr;
  const auto boundary = static_cast<size_t>(alignment);
  if (posix_memalign(&memory, boundary < sizeof(void*) ? sizeof(void*) : boundary, bytes) != 0) throw std::bad_alloc();
  return memory;
}

[[gnu::noinline]] void* operator new(size_t bytes) {
  return operator new(bytes, std::align_val_t{__STDCPP_DEFAULT_NEW_ALIGNMENT__});
}
// NOLINTEND(misc-definitions-in-headers)

#endif

#endif  // KERNELS_TFLITE_ALLOCATIONS_TESTING_H_
