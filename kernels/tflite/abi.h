// The part of TensorFlow Lite's C ABI (tensorflow/lite/core/c/common.h) that we touch. No wheel ships that header.
//
// TFLite only ever appends to these structs, so those that we just point to stop at the last field we need.
#ifndef KERNELS_TFLITE_ABI_H_
#define KERNELS_TFLITE_ABI_H_

#include <cstddef>
#include <cstdint>

struct TfLiteContext;
struct TfLiteDelegate;

enum TfLiteStatus : int { kTfLiteOk = 0, kTfLiteError = 1 };

enum TfLiteType : int {
  kTfLiteNoType = 0,
  kTfLiteFloat32 = 1,
  kTfLiteInt32 = 2,
  kTfLiteBool = 6,
  kTfLiteInt16 = 7,
  kTfLiteInt8 = 9
};

enum TfLiteAllocationType : int { kTfLiteMmapRo = 1, kTfLiteArenaRw = 2 };

inline constexpr int kTfLiteOptionalTensor = -1;
inline constexpr int32_t kTfLiteBuiltinCustom = 32;
inline constexpr int32_t kTfLiteBuiltinDelegate = 51;
inline constexpr int64_t kTfLiteDelegateFlagsAllowDynamicTensors = 1;

// `size` ints follow it in memory. TFLite releases it with free().
struct TfLiteIntArray {
  int size;

  const int* begin() const { return &size + 1; }
  const int* end() const { return begin() + size; }
};

struct TfLiteTensor {
  TfLiteType type;
  void* data;
  TfLiteIntArray* dims;
  float scale;
  int32_t zero_point;
  TfLiteAllocationType allocation_type;
  size_t bytes;
  const void* allocation;
  const char* name;
  TfLiteDelegate* delegate;
  int buffer_handle;
  bool data_is_stale;
  bool is_variable;
  int quantization_type;
  void* quantization;
  void* sparsity;
  const TfLiteIntArray* dims_signature;
};

struct TfLiteNode {
  TfLiteIntArray* inputs;
  TfLiteIntArray* outputs;
  TfLiteIntArray* intermediates;
  TfLiteIntArray* temporaries;
  void* user_data;
  void* builtin_data;
  const void* custom_initial_data;
  int custom_initial_data_size;
};

// A pooling op's `builtin_data`, from builtin_op_data.h.
struct TfLitePoolParams {
  int padding;
  int stride_width, stride_height;
  int filter_width, filter_height;
};

struct TfLiteRegistration {
  void* (*init)(TfLiteContext* context, const char* buffer, size_t length);
  void (*free)(TfLiteContext* context, void* user_data);
  TfLiteStatus (*prepare)(TfLiteContext* context, TfLiteNode* node);
  TfLiteStatus (*invoke)(TfLiteContext* context, TfLiteNode* node);
  const char* (*profiling_string)(const TfLiteContext* context, const TfLiteNode* node);
  int32_t builtin_code;
  const char* custom_name;
  int version;
  void* registration_external;
  void* async_kernel;
  uint64_t inplace_operator;
};

struct TfLiteContext {
  size_t tensors_size;
  TfLiteStatus (*GetExecutionPlan)(TfLiteContext* context, TfLiteIntArray** plan);
  TfLiteTensor* tensors;
  void* impl;
  TfLiteStatus (*ResizeTensor)(TfLiteContext* context, TfLiteTensor* tensor, TfLiteIntArray* owned_dims);
  void (*ReportError)(TfLiteContext* context, const char* format, ...);
  TfLiteStatus (*AddTensors)(TfLiteContext* context, int count, int* first_index);
  TfLiteStatus (*GetNodeAndRegistration)(TfLiteContext* context, int index, TfLiteNode** node,
                                         TfLiteRegistration** registration);
  TfLiteStatus (*ReplaceNodeSubsetsWithDelegateKernels)(TfLiteContext* context, TfLiteRegistration registration,
                                                        const TfLiteIntArray* nodes, TfLiteDelegate* delegate);
  int recommended_num_threads;
};

struct TfLiteDelegate {
  void* data;
  TfLiteStatus (*Prepare)(TfLiteContext* context, TfLiteDelegate* delegate);
  void* CopyFromBufferHandle;
  void* CopyToBufferHandle;
  void* FreeBufferHandle;
  int64_t flags;
  void* opaque_delegate_builder;
};

struct TfLiteDelegateParams {
  TfLiteDelegate* delegate;
  TfLiteIntArray* nodes_to_replace;
};

namespace bnnconv {

constexpr size_t ByPointerSize(size_t on_64_bits, size_t on_32_bits) {
  return sizeof(void*) == 8 ? on_64_bits : on_32_bits;
}

static_assert(sizeof(TfLiteTensor) == ByPointerSize(112, 64));
static_assert(offsetof(TfLiteTensor, bytes) == ByPointerSize(40, 24));
static_assert(offsetof(TfLiteTensor, sparsity) == ByPointerSize(96, 56));
static_assert(offsetof(TfLiteNode, custom_initial_data_size) == ByPointerSize(56, 28));
static_assert(sizeof(TfLiteRegistration) == ByPointerSize(88, 48));
static_assert(offsetof(TfLiteRegistration, custom_name) == ByPointerSize(48, 24));
static_assert(offsetof(TfLiteContext, recommended_num_threads) == ByPointerSize(72, 36));
static_assert(offsetof(TfLiteDelegate, flags) == ByPointerSize(40, alignof(int64_t) == 8 ? 24 : 20));

}  // namespace bnnconv

#endif  // KERNELS_TFLITE_ABI_H_
