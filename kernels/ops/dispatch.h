// Which kernels run. Ops read the environment when they are created:
//   BNNCONV_ISA     forces an instruction set: portable, neon, avx2 or avx512.
//   BNNCONV_KERNEL  prefers its kernel of the scheme so named, on every layer that the scheme can run.
#ifndef KERNELS_OPS_DISPATCH_H_
#define KERNELS_OPS_DISPATCH_H_

#include <vector>

#include "kernels/ops/status.h"

namespace bnnconv {

// Names the instruction set in use. Fails if either variable names what this CPU cannot run.
Status ActiveIsa(const char** name);

// A kernel is one scheme's inner loop in one instruction set.
struct KernelName {
  const char* isa;
  const char* scheme;
  bool is_real = false;  // for BRealConv2d, and not for the binary convolutions
};

// Every pair of values for the two variables that this CPU can run. The strings are static.
std::vector<KernelName> AvailableKernels();

}  // namespace bnnconv

#endif  // KERNELS_OPS_DISPATCH_H_
