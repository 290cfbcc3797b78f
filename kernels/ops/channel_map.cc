#include "kernels/ops/channel_map.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "kernels/ops/shapes.h"

namespace bnnconv {
namespace {

constexpr int kSumLimit = 127;
constexpr float kInfinity = std::numeric_limits<float>::infinity();

int16_t SaturateTo16(int64_t x) { return static_cast<int16_t>(std::clamp<int64_t>(x, INT16_MIN, INT16_MAX)); }

float FloatAffine(int sum, float multiplier, float offset) { return static_cast<float>(sum) * multiplier + offset; }

int16_t FixedAffine(int sum, int16_t multiplier, int16_t offset, const micro::MapConstants& k) {
  const int scaled = SaturateTo16(int64_t{sum} * (1 << k.input_shift));
  return static_cast<int16_t>(SaturateTo16(((scaled * multiplier + (1 << 14)) >> 15) + offset) >> k.fraction_bits);
}

template <class T>
bool IsPresent(const AffineParams<T>& params) {
  return !params.multiplier.empty() || !params.offset.empty() || !params.low.empty() || !params.high.empty();
}

template <class T>
T At(const void* values, int channel) {
  return static_cast<const T*>(values)[channel];
}

}  // namespace

template <class T>
Status CheckAffine(const AffineParams<T>& params, int channels) {
  BNNCONV_RETURN_IF_ERROR(CheckSize("multiplier", params.multiplier.size, channels));
  BNNCONV_RETURN_IF_ERROR(CheckSize("offset", params.offset.size, channels));
  if (!params.low.empty() || !params.high.empty()) {
    BNNCONV_RETURN_IF_ERROR(CheckSize("low", params.low.size, channels));
    BNNCONV_RETURN_IF_ERROR(CheckSize("high", params.high.size, channels));
  }
  for (int c = 0; c < channels; ++c) {
    if (!std::isfinite(params.multiplier[c]) || !std::isfinite(params.offset[c])) {
      return Status::Error("multiplier or offset is NaN or infinite in channel ", c);
    }
    if (std::is_integral_v<T> && params.multiplier[c] == INT16_MIN) {
      return Status::Error("multiplier is -32768 in channel ", c);
    }
    if (!params.low.empty() && !(params.low[c] <= params.high[c])) {
      return Status::Error("low is above high, or one is NaN, in channel ", c);
    }
  }
  return {};
}

template Status CheckAffine(const AffineParams<float>&, int);

template <class T, class F>
const T* ChannelMap::Keep(F value, T spare) {
  const int used = channels_ * copies_, lanes = RoundUp(used, micro::kMaxLanes);
  T* values = reinterpret_cast<T*>(arrays_.emplace_back(lanes * sizeof(T)).data());
  for (int i = 0; i < lanes; ++i) values[i] = i < channels_ ? value(i) : i < used ? values[i - channels_] : spare;
  return values;
}

Status ChannelMap::InitEpilogue(const EpilogueParams& params, DataType output_type, bool saturate) {
  output_type_ = output_type;
  is_fixed_ = IsPresent(params.fixed);
  if (!params.thresholds.empty() + IsPresent(params.real) + is_fixed_ != 1) {
    return Status::Error("the epilogue needs either thresholds, or a multiplier and an offset of one type");
  }
  if (params.thresholds.empty() == (output_type == DataType::kBits)) {
    return Status::Error("the output must be packed bits if there are thresholds, and only then");
  }
  if (params.has_shortcut && !is_fixed_ && output_type != DataType::kFloat32) {
    return Status::Error("only the float and fixed-point epilogues take a shortcut");
  }
  if (is_fixed_ && output_type != DataType::kInt8) return Status::Error("a fixed-point epilogue's output must be int8");
  if (output_type == DataType::kBits) return InitSumThresholds(params.thresholds, saturate);
  return is_fixed_ ? InitFixed(params, saturate) : InitFloat(params, output_type, saturate);
}

Status ChannelMap::InitSumThresholds(Span<int32_t> thresholds, bool saturate) {
  BNNCONV_RETURN_IF_ERROR(CheckSize("thresholds", thresholds.size, channels_));
  wide_thresholds_.assign(thresholds.data, thresholds.data + channels_);
  for (int32_t& threshold : wide_thresholds_) {
    if (saturate && threshold > kSumLimit) threshold = INT32_MAX;
    if (saturate && threshold <= -kSumLimit) threshold = INT32_MIN;
  }
  kernel_ = isa_.maps.threshold_sums;
  constants_.thresholds = Keep<int16_t>([&](int c) { return SaturateTo16(wide_thresholds_[c]); }, INT16_MIN);
  return InitFlip({});
}

Status ChannelMap::InitOutputBounds(const EpilogueParams& params, DataType output_type) {
  float min = params.output_min, max = params.output_max;
  if (!(min <= max)) return Status::Error("output_min is above output_max, or one is NaN");
  if (output_type == DataType::kInt8) {
    min = std::clamp<float>(min, INT8_MIN, INT8_MAX);
    max = std::clamp<float>(max, INT8_MIN, INT8_MAX);
    if (min != std::floor(min) || max != std::floor(max)) {
      return Status::Error("output_min and output_max must be whole numbers for an int8 output");
    }
  }
  constants_.output_min = min;
  constants_.output_max = max;
  return {};
}

// Clamping to one range and then to another is clamping once, to the first's bounds as the second leaves them.
template <class T, class F>
Status ChannelMap::InitAffineConstants(const AffineParams<T>& params, bool saturate, T min, T max, F affine) {
  BNNCONV_RETURN_IF_ERROR(CheckAffine(params, channels_));
  const auto bound = [&](int c, bool upper) {
    T value = upper ? max : min;
    if (saturate) {
      const bool rises = params.multiplier[c] >= 0;
      value = affine(upper == rises ? kSumLimit : -kSumLimit, params.multiplier[c], params.offset[c]);
    }
    if (!params.low.empty()) value = std::clamp(value, params.low[c], params.high[c]);
    return std::clamp(value, min, max);
  };
  constants_.multiplier = Keep<T>([&](int c) { return params.multiplier[c]; });
  constants_.offset = Keep<T>([&](int c) { return params.offset[c]; });
  constants_.low = Keep<T>([&](int c) { return bound(c, false); });
  constants_.high = Keep<T>([&](int c) { return bound(c, true); });
  return {};
}

Status ChannelMap::InitFloat(const EpilogueParams& params, DataType output_type, bool saturate) {
  BNNCONV_RETURN_IF_ERROR(InitOutputBounds(params, output_type));
  kernel_ = output_type == DataType::kInt8 ? isa_.maps.rounded_sums : isa_.maps.float_sums;
  const float min = params.has_shortcut ? -kInfinity : constants_.output_min;
  const float max = params.has_shortcut ? kInfinity : constants_.output_max;
  BNNCONV_RETURN_IF_ERROR(InitAffineConstants(params.real, saturate, min, max, FloatAffine));
  if (output_type == DataType::kFloat32 && min == constants_.output_min && max == constants_.output_max)
    InitSumBounds();
  return {};
}

// A bound that some sum gives exactly, as a ReLU's or a clip's does, can be applied to the sums instead.
void ChannelMap::InitSumBounds() {
  std::vector<int16_t> bounds[2];
  for (int c = 0; c < channels_; ++c) {
    const auto multiplier = At<float>(constants_.multiplier, c), offset = At<float>(constants_.offset, c);
    const auto value = [&](int sum) { return FloatAffine(sum, multiplier, offset); };
    for (const int side : {0, 1}) {
      const float bound = At<float>((multiplier < 0) == side ? constants_.low : constants_.high, c);
      const float nearest = std::isfinite(bound) && multiplier != 0 ? std::round((bound - offset) / multiplier) : 0;
      const int extreme = side ? INT16_MAX : INT16_MIN;
      const bool is_reached =
          value(extreme) != std::clamp(value(extreme), At<float>(constants_.low, c), At<float>(constants_.high, c));
      if (is_reached && (!(std::abs(nearest) <= INT16_MAX) || value(static_cast<int>(nearest)) != bound)) return;
      bounds[side].push_back(static_cast<int16_t>(is_reached ? static_cast<int>(nearest) : extreme));
    }
    if (bounds[0][c] > bounds[1][c]) return;
  }
  constants_.lowest_sum = Keep<int16_t>([&](int c) { return bounds[0][c]; });
  constants_.highest_sum = Keep<int16_t>([&](int c) { return bounds[1][c]; });
}

Status ChannelMap::InitFixed(const EpilogueParams& params, bool saturate) {
  BNNCONV_RETURN_IF_ERROR(CheckRange("input_shift", params.input_shift, 0, 15));
  BNNCONV_RETURN_IF_ERROR(CheckRange("fraction_bits", params.fraction_bits, 0, 15));
  BNNCONV_RETURN_IF_ERROR(InitOutputBounds(params, DataType::kInt8));
  kernel_ = isa_.maps.fixed_sums;
  constants_.input_shift = params.input_shift;
  constants_.fraction_bits = params.fraction_bits;
  constexpr float kReach = 255;  // beyond it, no shortcut brings a value back into int8
  const auto min = static_cast<int16_t>(params.has_shortcut ? -kReach : constants_.output_min);
  const auto max = static_cast<int16_t>(params.has_shortcut ? kReach : constants_.output_max);
  const auto affine = [&](int sum, int16_t multiplier, int16_t offset) {
    return FixedAffine(sum, multiplier, offset, constants_);
  };
  BNNCONV_RETURN_IF_ERROR(InitAffineConstants(params.fixed, saturate, min, max, affine));
  constants_.fits_bytes = constants_.output_min == INT8_MIN && constants_.output_max == INT8_MAX;
  for (int c = 0; c < channels_; ++c) {
    constants_.fits_bytes &= At<int16_t>(constants_.low, c) >= INT8_MIN && At<int16_t>(constants_.high, c) <= INT8_MAX;
  }
  return {};
}

Status ChannelMap::InitRescale(const EpilogueParams& params) {
  BNNCONV_RETURN_IF_ERROR(InitFixed(params, /*saturate=*/false));
  kernel_ = isa_.maps.rescale;
  return {};
}

Status ChannelMap::InitAffine(micro::Map kernel, Span<float> multiplier, Span<float> offset) {
  BNNCONV_RETURN_IF_ERROR(CheckAffine(AffineParams<float>{multiplier, offset, {}, {}}, channels_));
  kernel_ = kernel;
  constants_.multiplier = Keep<float>([&](int c) { return multiplier[c]; });
  constants_.offset = Keep<float>([&](int c) { return offset[c]; });
  return {};
}

Status ChannelMap::InitFlip(Span<int32_t> flip) {
  flip_.assign(WordsFor(channels_), 0);
  constants_.flip = flip_.data();
  if (flip.empty()) return {};
  BNNCONV_RETURN_IF_ERROR(CheckSize("flip", flip.size, WordsFor(channels_)));
  std::copy_n(flip.data, flip.size, flip_.begin());
  flip_.back() &= LastWordMask(channels_);
  return {};
}

// Nothing is below the thresholds of spare lanes, which keeps their bits clear.
Status ChannelMap::InitThreshold(Span<float> thresholds, Span<int32_t> flip) {
  kernel_ = isa_.maps.threshold_float;
  constants_.thresholds = Keep<float>([&](int c) { return thresholds.empty() ? 0 : thresholds[c]; }, -kInfinity);
  return InitFlip(flip);
}

Status ChannelMap::InitThreshold(Span<int32_t> int8_thresholds, Span<int32_t> flip) {
  BNNCONV_RETURN_IF_ERROR(InitFlip(flip));
  kernel_ = isa_.maps.threshold_int8;
  const auto narrow = [&](int c) {
    const int32_t threshold = int8_thresholds.empty() ? 0 : int8_thresholds[c];
    if (threshold <= INT8_MAX) return static_cast<int8_t>(std::max(threshold, INT8_MIN));
    flip_[c / 32] ^= 1U << c % 32;  // "always" does not fit in int8, but "never" does
    return int8_t{INT8_MIN};
  };
  constants_.thresholds = Keep<int8_t>(narrow, INT8_MIN);
  return {};
}

void ChannelMap::InitSign(DataType input_type) {
  // Only a flip could be wrong, and there is none.
  if (input_type == DataType::kFloat32) static_cast<void>(InitThreshold(Span<float>{}, {}));
  if (input_type == DataType::kInt8) static_cast<void>(InitThreshold(Span<int32_t>{}, {}));
}

void ChannelMap::InitUnpack(DataType output_type, int8_t plus_one, int8_t minus_one) {
  kernel_ = output_type == DataType::kInt8 ? isa_.maps.unpack_int8 : isa_.maps.unpack_float;
  constants_.plus_one = plus_one;
  constants_.minus_one = minus_one;
}

void ChannelMap::RunWide(const micro::MapRows& rows) const {
  const micro::MapConstants& k = constants_;
  for (int row = 0; row < rows.rows; ++row) {
    const void* sums = static_cast<const uint8_t*>(rows.input) + row * rows.input_stride;
    void* output = static_cast<uint8_t*>(rows.output) + row * rows.output_stride;
    const void* shortcut =
        rows.shortcut ? static_cast<const uint8_t*>(rows.shortcut) + row * rows.output_stride : nullptr;
    for (int i = 0, c = rows.first_channel; i < rows.channels; ++i, ++c) {
      const auto sum = At<int32_t>(sums, i);
      if (output_type_ == DataType::kBits) {
        uint32_t& word = static_cast<uint32_t*>(output)[i / 32];
        word = (i % 32 ? word : 0) | uint32_t{sum < wide_thresholds_[c]} << i % 32;
        continue;
      }
      float v = 0;
      if (is_fixed_) {
        const int16_t scaled = FixedAffine(sum, At<int16_t>(k.multiplier, c), At<int16_t>(k.offset, c), k);
        v = std::clamp(scaled, At<int16_t>(k.low, c), At<int16_t>(k.high, c));
      } else {
        v = FloatAffine(sum, At<float>(k.multiplier, c), At<float>(k.offset, c));
        v = std::clamp(v, At<float>(k.low, c), At<float>(k.high, c));
      }
      if (shortcut) v += is_fixed_ ? At<int8_t>(shortcut, i) : At<float>(shortcut, i);
      v = std::clamp(v, k.output_min, k.output_max);
      if (output_type_ == DataType::kInt8) {
        static_cast<int8_t*>(output)[i] = static_cast<int8_t>(std::round(v));
      } else {
        static_cast<float*>(output)[i] = v;
      }
    }
  }
}

}  // namespace bnnconv
