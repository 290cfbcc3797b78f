#include "kernels/ops/elementwise.h"

#include <algorithm>
#include <cmath>
#include <deque>
#include <numeric>

#include "kernels/ops/channel_map.h"
#include "kernels/ops/selection.h"
#include "kernels/ops/shapes.h"
#include "kernels/ops/work.h"

namespace bnnconv {
namespace {

constexpr double kCyclesPerValue = 0.4, kCyclesPerRow = 4;

// How many short rows make whole vectors. Rows of bits each end on a word, so they cannot be joined.
int RowsToJoin(DataType input_type, DataType output_type, int channels) {
  constexpr int kLongRow = 4 * micro::kMaxLanes;
  if (input_type == DataType::kBits || output_type == DataType::kBits || channels >= kLongRow) return 1;
  return micro::kMaxLanes / std::gcd(channels, micro::kMaxLanes);
}

class MapOp : public Op {
 public:
  MapOp(const micro::Isa& isa, DataType input_type, DataType output_type, int channels)
      : map_(isa, channels, RowsToJoin(input_type, output_type, channels)),
        input_type_(input_type),
        output_type_(output_type) {}

  ChannelMap& map() { return map_; }

  Status Reshape(const Shape& input, int /*threads*/, Shape* output) override {
    BNNCONV_RETURN_IF_ERROR(CheckShape("input", input, input_type_, map_.channels()));
    rows_ = CountRows(input);
    *output = input;
    output->back() = StoredChannels(output_type_, map_.channels());
    return CheckShape("output", *output, output_type_, map_.channels());
  }

  void Run(const Buffers& buffers, ThreadPool& pool) const override {
    ShareRows(pool, rows_, kCyclesPerRow + kCyclesPerValue * map_.channels(), [&](int first, int end) {
      const int rest = (end - first) % map_.copies();
      RunJoined(buffers, first, (end - first) / map_.copies(), map_.copies());
      if (rest > 0) RunJoined(buffers, end - rest, 1, rest);
    });
  }

 private:
  void RunJoined(const Buffers& buffers, int first_row, int count, int joined) const {
    const size_t input_bytes = RowBytes(input_type_, map_.channels());
    const size_t output_bytes = RowBytes(output_type_, map_.channels());
    const auto* shortcut = static_cast<const uint8_t*>(buffers.shortcut);
    map_.Run({static_cast<const uint8_t*>(buffers.input) + first_row * input_bytes, joined * input_bytes,
              shortcut ? shortcut + first_row * output_bytes : nullptr,
              static_cast<uint8_t*>(buffers.output) + first_row * output_bytes, joined * output_bytes, count, 0,
              joined * map_.channels()});
  }

  ChannelMap map_;
  DataType input_type_, output_type_;
  int rows_ = 0;
};

// A few rows at a time, so that each plane finds them in the cache.
class MultiThreshold : public Op {
 public:
  MultiThreshold(DataType input_type, int channels) : input_type_(input_type), channels_(channels) {}

  ChannelMap& AddPlane(const micro::Isa& isa) { return planes_.emplace_back(isa, channels_); }

  Status Reshape(const Shape& input, int /*threads*/, Shape* output) override {
    BNNCONV_RETURN_IF_ERROR(CheckShape("input", input, input_type_, channels_));
    const int bits = PlaneBits(channels_, static_cast<int>(planes_.size()));
    rows_ = CountRows(input);
    *output = input;
    output->back() = WordsFor(bits);
    return CheckShape("output", *output, DataType::kBits, bits);
  }

  void Run(const Buffers& buffers, ThreadPool& pool) const override {
    constexpr size_t kBytesAtOnce = 8192;
    const size_t input_bytes = RowBytes(input_type_, channels_), plane_bytes = RowBytes(DataType::kBits, channels_);
    const size_t output_bytes = plane_bytes * planes_.size();
    const auto rows_at_once = static_cast<int>(DivideUp(kBytesAtOnce, input_bytes));
    const double cycles = static_cast<double>(planes_.size()) * (kCyclesPerRow + kCyclesPerValue * channels_);
    ShareRows(pool, rows_, cycles, [&](int first, int end) {
      for (int rows = 0; first < end; first += rows) {
        rows = std::min(rows_at_once, end - first);
        const uint8_t* from = static_cast<const uint8_t*>(buffers.input) + first * input_bytes;
        uint8_t* to = static_cast<uint8_t*>(buffers.output) + first * output_bytes;
        for (const ChannelMap& plane : planes_) {
          plane.Run({from, input_bytes, nullptr, to, output_bytes, rows, 0, channels_});
          to += plane_bytes;
        }
      }
    });
  }

 private:
  DataType input_type_;
  int channels_, rows_ = 0;
  std::deque<ChannelMap> planes_;
};

template <class T>
Status CreateMultiThreshold(Span<T> thresholds, Span<int32_t> flip, int planes, std::unique_ptr<Op>* op) {
  BNNCONV_RETURN_IF_ERROR(CheckRange("the number of planes", planes, 1, kMaxPlanes));
  const size_t channels = thresholds.size / planes;
  BNNCONV_RETURN_IF_ERROR(CheckRange("the number of channels", channels, 1, kMaxChannels));
  const size_t words = flip.empty() ? 0 : WordsFor(static_cast<int>(channels));
  BNNCONV_RETURN_IF_ERROR(CheckSize("flip", flip.size, words * planes));
  Selection selection;
  BNNCONV_RETURN_IF_ERROR(Select(&selection));
  auto created = std::make_unique<MultiThreshold>(std::is_same_v<T, float> ? DataType::kFloat32 : DataType::kInt8,
                                                  static_cast<int>(channels));
  for (int plane = 0; plane < planes; ++plane) {
    const Span<T> own = {thresholds.data + plane * channels, channels};
    BNNCONV_RETURN_IF_ERROR(created->AddPlane(*selection.isa).InitThreshold(own, {flip.data + plane * words, words}));
  }
  *op = std::move(created);
  return {};
}

// `init` takes the op's map and the instruction set's kernels.
template <class F>
Status CreateMapOp(DataType input_type, DataType output_type, int64_t channels, std::unique_ptr<Op>* op, F init) {
  BNNCONV_RETURN_IF_ERROR(CheckRange("the number of channels", channels, 1, kMaxChannels));
  Selection selection;
  BNNCONV_RETURN_IF_ERROR(Select(&selection));
  auto created = std::make_unique<MapOp>(*selection.isa, input_type, output_type, static_cast<int>(channels));
  BNNCONV_RETURN_IF_ERROR(init(created->map(), selection.isa->maps));
  *op = std::move(created);
  return {};
}

}  // namespace

Status CreateThreshold(const ThresholdParams& params, std::unique_ptr<Op>* op) {
  const bool is_float = params.int8_thresholds.empty();
  if (params.float_thresholds.empty() == is_float) return Status::Error("thresholds must be present, and of one type");
  if (params.planes != 1) {
    return is_float ? CreateMultiThreshold(params.float_thresholds, params.flip, params.planes, op)
                    : CreateMultiThreshold(params.int8_thresholds, params.flip, params.planes, op);
  }
  const size_t channels = is_float ? params.float_thresholds.size : params.int8_thresholds.size;
  return CreateMapOp(is_float ? DataType::kFloat32 : DataType::kInt8, DataType::kBits, channels, op,
                     [&](ChannelMap& map, const micro::Maps&) {
                       return is_float ? map.InitThreshold(params.float_thresholds, params.flip)
                                       : map.InitThreshold(params.int8_thresholds, params.flip);
                     });
}

Status CreateUnpack(const UnpackParams& params, std::unique_ptr<Op>* op) {
  if (params.output_type == DataType::kBits) return Status::Error("the output must be float32 or int8");
  float zero = 0, one = 1;
  if (params.output_type == DataType::kInt8) {
    if (!(params.scale > 0)) return Status::Error("the output's scale must be positive");
    BNNCONV_RETURN_IF_ERROR(CheckRange("the output's zero point", params.zero_point, INT8_MIN, INT8_MAX));
    zero = static_cast<float>(params.zero_point);
    one = std::round(1 / params.scale);
  }
  const auto saturate = [](float v) { return static_cast<int8_t>(std::clamp<float>(v, INT8_MIN, INT8_MAX)); };
  return CreateMapOp(DataType::kBits, params.output_type, params.channels, op,
                     [&](ChannelMap& map, const micro::Maps&) {
                       map.InitUnpack(params.output_type, saturate(zero + one), saturate(zero - one));
                       return Status();
                     });
}

Status CreateQuantize(Span<float> multiplier, Span<float> offset, std::unique_ptr<Op>* op) {
  return CreateMapOp(
      DataType::kFloat32, DataType::kInt8, multiplier.size, op,
      [&](ChannelMap& map, const micro::Maps& maps) { return map.InitAffine(maps.quantize, multiplier, offset); });
}

Status CreateDequantize(Span<float> multiplier, Span<float> offset, std::unique_ptr<Op>* op) {
  return CreateMapOp(
      DataType::kInt8, DataType::kFloat32, multiplier.size, op,
      [&](ChannelMap& map, const micro::Maps& maps) { return map.InitAffine(maps.dequantize, multiplier, offset); });
}

Status CreateRescale(const EpilogueParams& params, std::unique_ptr<Op>* op) {
  if (params.fixed.multiplier.empty()) return Status::Error("multiplier must be present, and int16");
  return CreateMapOp(DataType::kInt8, DataType::kInt8, params.fixed.multiplier.size, op,
                     [&](ChannelMap& map, const micro::Maps&) { return map.InitRescale(params); });
}

}  // namespace bnnconv
