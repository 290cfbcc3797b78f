// The real-valued ops' kernels for any CPU.
#include "kernels/micro/real.h"

#include "kernels/micro/portable/simd.h"
// This builds on the file above.
#include "kernels/micro/generic/real.h"

namespace bnnconv::micro {

const RealKernels& PortableReal() {
  static constexpr RealKernels kKernels = portable::RealKernelsOf<portable::FloatProducts>();
  return kKernels;
}

}  // namespace bnnconv::micro
