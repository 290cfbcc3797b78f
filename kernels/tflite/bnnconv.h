/* The C interface of libbnnconv.so, which runs bnnconv's and Larq Compute Engine's ops in TensorFlow Lite.
 *
 * Give an interpreter either the delegate or the registrations. This header needs none of TensorFlow Lite's, and can
 * be included before or after them. Strings that it returns are never the caller's to free. */
#ifndef BNNCONV_H_
#define BNNCONV_H_

#include <stddef.h>
#include <stdint.h>

#define BNNCONV_API __attribute__((visibility("default")))

#ifdef __cplusplus
extern "C" {
#endif

struct TfLiteDelegate;
struct TfLiteRegistration;

/* TensorFlow Lite's external delegate interface. There are no options, so every argument may be null or zero.
 * Returns null on failure, after passing the reason to `report_error`. A delegate may serve several interpreters, and
 * must outlive them. */
BNNCONV_API struct TfLiteDelegate* tflite_plugin_create_delegate(const char* const* option_keys,
                                                                 const char* const* option_values, size_t options,
                                                                 void (*report_error)(const char* message));
BNNCONV_API void tflite_plugin_destroy_delegate(struct TfLiteDelegate* delegate);

/* The name of each op, counting from 0; null past the last. */
BNNCONV_API const char* bnnconv_op_name(size_t index);

/* An op's registration, for MutableOpResolver::AddCustom or TfLiteInterpreterOptionsAddCustomOp; null if unknown. */
BNNCONV_API const struct TfLiteRegistration* bnnconv_op_registration(const char* name);

/* The instruction set in use. Null if BNNCONV_ISA or BNNCONV_KERNEL names what this CPU cannot run. */
BNNCONV_API const char* bnnconv_isa(void);

/* Each convolution kernel that this CPU can run, counting from 0, as values for BNNCONV_ISA and BNNCONV_KERNEL.
 * Returns 0 past the last. */
BNNCONV_API int bnnconv_kernel(size_t index, const char** isa, const char** kernel);

/* Nanoseconds of CLOCK_MONOTONIC. */
typedef struct BnnconvOpTime {
  int64_t start;
  int64_t end;
} BnnconvOpTime;

/* From now on, the op that writes tensor i < `tensors` records its run in times[i]. Zero `tensors` stops that.
 * Call it while no interpreter with this delegate is running. */
BNNCONV_API void bnnconv_record_times(struct TfLiteDelegate* delegate, BnnconvOpTime* times, size_t tensors);

#ifdef __cplusplus
}
#endif

#endif /* BNNCONV_H_ */
