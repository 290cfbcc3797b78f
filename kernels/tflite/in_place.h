// Which nodes may write their output over an input, and so move a third less through the caches.
#ifndef KERNELS_TFLITE_IN_PLACE_H_
#define KERNELS_TFLITE_IN_PLACE_H_

#include <cstdint>
#include <vector>

#include "kernels/tflite/abi.h"
#include "kernels/tflite/layers.h"

namespace bnnconv {

class InPlace {
 public:
  InPlace(TfLiteContext* context, const TfLiteIntArray& plan);

  // For the node's registration. The interpreter takes the offer only if nothing else reads that input.
  uint64_t Offer(const LayerKind& kind, const TfLiteNode& node) const;

 private:
  const TfLiteContext& context_;
  std::vector<bool> is_reshaped_;  // by tensor
};

}  // namespace bnnconv

#endif  // KERNELS_TFLITE_IN_PLACE_H_
