// A FlexBuffer is read from its end: [... root value] [root's type] [root's width]. A type byte holds the type above
// two bits of log2(width), which is the width of what the value points to. Offsets count backwards. A map points at
// its values, and is laid out as
//
//   [offset of keys] [width of keys] [size] [values ...] [a type byte for each value]
//
// where the keys are a vector of offsets to C strings.
#include "kernels/tflite/options.h"

#include <cstring>

namespace bnnconv {
namespace {

enum FlexType : uint8_t {
  kInt = 1,
  kUInt = 2,
  kFloat = 3,
  kIndirectInt = 6,
  kIndirectUInt = 7,
  kIndirectFloat = 8,
  kMap = 9,
  kBool = 26
};

template <class To, class From>
To BitCast(From from) {
  To to;
  std::memcpy(&to, &from, sizeof(to));
  return to;
}

// A read out of bounds gives zero and is remembered, so positions may wrap around and need no checks of their own.
class Reader {
 public:
  explicit Reader(Span<uint8_t> bytes) : bytes_(bytes) {}

  bool failed() const { return failed_; }

  uint64_t UInt(uint64_t position, uint64_t width) {
    const bool is_width = width == 1 || width == 2 || width == 4 || width == 8;
    if (!is_width || position > bytes_.size || width > bytes_.size - position) return Fail<uint64_t>();
    uint64_t value = 0;
    for (uint64_t i = 0; i < width; ++i) value |= uint64_t{bytes_[position + i]} << (8 * i);
    return value;
  }

  uint64_t Follow(uint64_t position, uint64_t width) { return position - UInt(position, width); }

  std::string_view Key(uint64_t position) {
    if (position >= bytes_.size) return Fail<std::string_view>();
    const std::string_view rest(reinterpret_cast<const char*>(bytes_.data + position), bytes_.size - position);
    const size_t length = rest.find('\0');
    return length == std::string_view::npos ? Fail<std::string_view>() : rest.substr(0, length);
  }

  std::optional<double> Number(uint64_t position, uint64_t width, uint64_t type_byte) {
    uint64_t type = type_byte >> 2;
    if (type >= kIndirectInt && type <= kIndirectFloat) {
      position = Follow(position, width);
      width = PointedWidth(type_byte);
      type -= kIndirectInt - kInt;
    }
    const uint64_t bits = UInt(position, width);
    if (failed_) return std::nullopt;
    const uint64_t sign = uint64_t{1} << (8 * width - 1);
    if (type == kInt) return static_cast<double>(BitCast<int64_t>((bits ^ sign) - sign));
    if (type == kUInt || type == kBool) return static_cast<double>(bits);
    if (type == kFloat && width == 4) return BitCast<float>(static_cast<uint32_t>(bits));
    if (type == kFloat && width == 8) return BitCast<double>(bits);
    return std::nullopt;
  }

  static uint64_t PointedWidth(uint64_t type_byte) { return uint64_t{1} << (type_byte & 3); }

 private:
  template <class T>
  T Fail() {
    failed_ = true;
    return {};
  }

  Span<uint8_t> bytes_;
  bool failed_ = false;
};

}  // namespace

Status ParseOptions(Span<uint8_t> bytes, Options* options) {
  options->clear();
  if (bytes.empty()) return {};
  Reader reader(bytes);
  const uint64_t end = bytes.size;
  const uint64_t root_width = reader.UInt(end - 1, 1);
  const uint64_t root_type = reader.UInt(end - 2, 1);
  if (root_type >> 2 != kMap) return Status::Error("the options are not a FlexBuffers map");

  const uint64_t values = reader.Follow(end - 2 - root_width, root_width);
  const uint64_t width = Reader::PointedWidth(root_type);
  const uint64_t size = reader.UInt(values - width, width);
  const uint64_t key_width = reader.UInt(values - 2 * width, width);
  const uint64_t keys = reader.Follow(values - 3 * width, width);
  if (size > kMaxOptions) return Status::Error("the options are corrupt, or more than ", kMaxOptions);

  for (uint64_t i = 0; i < size; ++i) {
    const std::string_view key = reader.Key(reader.Follow(keys + i * key_width, key_width));
    const uint64_t type_byte = reader.UInt(values + size * width + i, 1);
    const bool is_new = options->emplace(key, reader.Number(values + i * width, width, type_byte)).second;
    if (!is_new) return Status::Error("the options are corrupt: a key is repeated");
  }
  return reader.failed() ? Status::Error("the options are corrupt: an offset points outside them") : Status();
}

}  // namespace bnnconv
