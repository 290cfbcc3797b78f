// Tells C callers which kernels this CPU runs.
#include <vector>

#include "kernels/ops/dispatch.h"
#include "kernels/tflite/bnnconv.h"

const char* bnnconv_isa() {
  const char* name = nullptr;
  return bnnconv::ActiveIsa(&name).ok() ? name : nullptr;
}

int bnnconv_kernel(size_t index, const char** isa, const char** kernel) {
  const std::vector<bnnconv::KernelName> kernels = bnnconv::AvailableKernels();
  if (index >= kernels.size()) return 0;
  *isa = kernels[index].isa;
  *kernel = kernels[index].scheme;
  return 1;
}
