// The delegate as a LiteRT accelerator, which is how it reaches a CompiledModel. This is a library of its own.
//
// LiteRT's Python binding hides the functions that register one. But every environment loads
// libLiteRtGpuAccelerator.so if it finds it, and asks that library which hardware it serves. Ours answers "the CPU".
//
// The structs are those of litert/c/internal, which no wheel ships. Within a major version they are only appended to.
#include <cstddef>
#include <cstdint>
#include <cstdio>

#include "kernels/tflite/bnnconv.h"

namespace bnnconv::litert {

using Status = int;
constexpr Status kOk = 0, kRuntimeFailure = 3;
constexpr int kCpu = 1;
constexpr uint16_t kMajorVersion = 1;

struct AbiHeader {
  uint16_t bytes, major_version, minor_version, reserved;
};

struct RuntimeContext {
  AbiHeader header;
  const void* other_functions[17];
  Status (*wrap_delegate)(TfLiteDelegate* delegate, void (*destroy)(TfLiteDelegate*), void** wrapper);
};

struct Version {
  int major, minor, patch;
};

struct Accelerator {
  AbiHeader header;
  Status (*get_name)(const void* self, const char** name);
  Status (*get_version)(const void* self, Version* version);
  Status (*get_hardware)(const void* self, int* hardware);
  Status (*is_applied_only_on_request)(const void* self, bool* answer);
  Status (*create_delegate)(RuntimeContext* runtime, void* environment, const void* self, void* options,
                            void** wrapper);
  const void* metrics_and_buffer_handlers[19];  // we have none
};

namespace {

void Report(const char* message) { std::fprintf(stderr, "bnnconv: %s\n", message); }

template <class T>
Status Answer(T* to, T value) {
  *to = value;
  return kOk;
}

Status CreateDelegate(RuntimeContext* runtime, void* /*environment*/, const void* /*self*/, void* /*options*/,
                      void** wrapper) {
  if (runtime->header.major_version != kMajorVersion || runtime->header.bytes < sizeof(RuntimeContext)) {
    Report("this version of LiteRT has another interface for accelerators; use its Interpreter");
    return kRuntimeFailure;
  }
  TfLiteDelegate* delegate = tflite_plugin_create_delegate(nullptr, nullptr, 0, Report);
  if (!delegate) return kRuntimeFailure;
  const Status status = runtime->wrap_delegate(delegate, tflite_plugin_destroy_delegate, wrapper);
  if (status != kOk) tflite_plugin_destroy_delegate(delegate);
  return status;
}

}  // namespace

extern "C" BNNCONV_API const Accelerator LiteRtAcceleratorImpl = {
    {sizeof(Accelerator), kMajorVersion, 0, 0},
    [](const void*, const char** name) { return Answer(name, "bnnconv"); },
    [](const void*, Version* version) { return Answer(version, {1, 0, 0}); },
    [](const void*, int* hardware) { return Answer(hardware, kCpu); },
    [](const void*, bool* answer) { return Answer(answer, false); },
    CreateDelegate,
    {},
};

}  // namespace bnnconv::litert
