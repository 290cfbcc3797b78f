// An op's options: a FlexBuffers map, of which we need only the numbers.
//
// The FlatBuffers library would be the build's only dependency, and trusts its input unless verified first.
#ifndef KERNELS_TFLITE_OPTIONS_H_
#define KERNELS_TFLITE_OPTIONS_H_

#include <cstdint>
#include <map>
#include <optional>
#include <string_view>

#include "kernels/ops/op.h"
#include "kernels/ops/status.h"

namespace bnnconv {

inline constexpr size_t kMaxOptions = 256;

// A value that is not a number, a string for instance, is empty. Keys point into the parsed bytes.
using Options = std::map<std::string_view, std::optional<double>>;

// Reads nothing outside `bytes`, whatever they hold. No bytes at all are an empty map.
Status ParseOptions(Span<uint8_t> bytes, Options* options);

}  // namespace bnnconv

#endif  // KERNELS_TFLITE_OPTIONS_H_
