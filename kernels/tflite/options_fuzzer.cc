// Any bytes parse or are refused, and the keys stay inside them.
#include <cstdlib>

#include "kernels/tflite/options.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  bnnconv::Options options;
  if (!bnnconv::ParseOptions({data, size}, &options).ok()) return 0;
  for (const auto& [key, value] : options) {
    const auto* start = reinterpret_cast<const uint8_t*>(key.data());
    if (start < data || start + key.size() >= data + size || start[key.size()] != 0) std::abort();
  }
  return 0;
}
