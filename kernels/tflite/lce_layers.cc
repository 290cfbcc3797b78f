// Reads Larq Compute Engine's ops, restating their constants in our terms.
#include <algorithm>
#include <climits>
#include <cmath>

#include "kernels/ops/conv.h"
#include "kernels/ops/elementwise.h"
#include "kernels/ops/max_pool.h"
#include "kernels/tflite/layers.h"

namespace bnnconv {
namespace {

constexpr int kWordBits = 32;

// As numbered in TFLite's schema.
enum Padding : uint8_t { kSame = 0, kValid = 1, kEarlyValid = 2 };
enum Activation : uint8_t { kNone = 0, kRelu = 1, kReluMinusOneToOne = 2, kRelu6 = 3 };

template <class T>
Span<T> SpanOf(const std::vector<T>& values) {
  return {values.data(), values.size()};
}

// Call this once the kernel and the dilation are known. Early LCE wrote SAME as 1 and VALID as 2, and only the shapes
// that a file declares tell such a 1 from today's VALID.
template <class Params>
void ReadStridesAndPadding(NodeReader& node, int64_t dilation_height, int64_t dilation_width, Params* params) {
  params->stride_height = node.Int("stride_height");
  params->stride_width = node.Int("stride_width");
  const int padding = node.Int("padding");
  params->same_padding = padding == kSame;

  const Shape &input = node.spec().declared_input, &output = node.spec().declared_output;
  const auto needs_padding = [&](size_t axis, int64_t kernel, int64_t stride, int64_t dilation) {
    if (input.size() != 4 || output.size() != 4 || input[axis] < 1 || stride < 1) return false;
    const int64_t last = (input[axis] - 1) / stride;
    return output[axis] == last + 1 && last * stride + (kernel - 1) * dilation >= input[axis];
  };
  const bool is_early_same =
      padding == kValid && (needs_padding(1, params->kernel_height, params->stride_height, dilation_height) ||
                            needs_padding(2, params->kernel_width, params->stride_width, dilation_width));
  node.Require(
      !is_early_same && padding != kEarlyValid,
      "option 'padding' has the numbering of an early Larq Compute Engine; `bnnconv convert` upgrades the file");
  node.Require(padding == kSame || padding == kValid, "option 'padding' must be 0 or 1, not ", padding);
}

// LCE states no channel count for these ops, so a tensor's last axis gives it.
int ChannelsOf(NodeReader& node, const TfLiteTensor& tensor) {
  const Shape shape = ShapeOf(tensor);
  const int64_t channels = shape.empty() ? 0 : int64_t{shape.back()} * (tensor.type == kTfLiteInt32 ? kWordBits : 1);
  node.Require(channels >= 1 && channels <= kMaxChannels, "a tensor of shape ", ToString(shape),
               " does not have between 1 and ", kMaxChannels, " channels");
  return node.status().ok() ? static_cast<int>(channels) : 0;
}

// The filter is [outputs, height, width, words]. Fewer words than the input has mean groups.
void ReadFilterShape(NodeReader& node, ConvParams* params) {
  const Shape filter = ShapeOf(*node.Find(1));
  params->outputs = filter[0];
  params->kernel_height = filter[1];
  params->kernel_width = filter[2];
  const int64_t channels = params->channels, group_channels = int64_t{filter[3]} * kWordBits;
  const bool is_grouped = channels > group_channels;
  node.Require(is_grouped ? channels % group_channels == 0 : channels > group_channels - kWordBits,
               "a filter of shape ", ToString(filter), " does not fit ", channels, " channels");
  params->groups = is_grouped ? static_cast<int>(channels / group_channels) : 1;
}

// LCE sets a bit where more than `threshold` products are -1, which is where sum < products - 2 * threshold.
void ReadThresholds(NodeReader& node, int64_t products, EpilogueParams* epilogue, Layer* layer) {
  const Span<int32_t> counts = node.Constant<int32_t>(4, "thresholds");
  for (size_t i = 0; i < counts.size; ++i) {
    const int64_t threshold = products - 2 * int64_t{counts[i]};
    layer->derived_ints.push_back(static_cast<int32_t>(std::clamp<int64_t>(threshold, INT32_MIN, INT32_MAX)));
  }
  epilogue->thresholds = SpanOf(layer->derived_ints);
}

// LCE clamps the sum and then scales it. Scaling is monotonic, so we scale the bounds and clamp afterwards.
void ReadAffine(NodeReader& node, int64_t products, int activation, const TfLiteTensor& output,
                EpilogueParams* epilogue, Layer* layer) {
  const Span<float> multiplier = node.Constant<float>(2, "multiplier");
  const Span<float> bias = node.Constant<float>(3, "bias");
  node.Require(multiplier.size == bias.size, "'multiplier' and 'bias' differ in size");
  const double scale = output.type == kTfLiteInt8 ? output.scale : 1;
  const double zero_point = output.type == kTfLiteInt8 ? output.zero_point : 0;
  node.Require(scale > 0 && std::isfinite(scale), "an int8 output needs a positive scale");
  if (!node.status().ok()) return;

  const float lowest_sum = activation == kReluMinusOneToOne ? -1 : 0;
  const float highest_sum = activation == kRelu ? static_cast<float>(products) : activation == kRelu6 ? 6.0F : 1.0F;
  const size_t size = multiplier.size;
  layer->derived_floats.resize(4 * size);
  float* const scaled = layer->derived_floats.data();
  float* const offset = scaled + size;
  float* const low = offset + size;
  float* const high = low + size;
  for (size_t i = 0; i < size; ++i) {
    scaled[i] = static_cast<float>(multiplier[i] / scale);
    offset[i] = static_cast<float>(bias[i] / scale + zero_point);
    low[i] = lowest_sum * scaled[i] + offset[i];
    high[i] = highest_sum * scaled[i] + offset[i];
    if (low[i] > high[i]) std::swap(low[i], high[i]);
  }
  const size_t bounds = activation == kNone ? 0 : size;
  epilogue->real = {{scaled, size}, {offset, size}, {low, bounds}, {high, bounds}};
}

}  // namespace

Status ReadLceConv(NodeReader& node, Layer* layer) {
  node.Input({kTfLiteInt32});
  const TfLiteTensor& output = node.Output({kTfLiteInt32, kTfLiteInt8, kTfLiteFloat32});
  ConvParams params;
  params.output_type = DataTypeOf(output);
  params.channels = node.Int("channels_in");
  params.dilation_height = node.Int("dilation_height_factor");
  params.dilation_width = node.Int("dilation_width_factor");
  params.pad_value = node.Flag("pad_values") ? 1 : 0;
  const int activation = node.Int("fused_activation_function");
  node.Require(activation >= kNone && activation <= kRelu6, "fused activation ", activation, " is not supported");
  params.filter = node.Constant<int32_t>(1, "filter", 4);
  params.word_aligned_taps = true;
  BNNCONV_RETURN_IF_ERROR(node.status());

  ReadFilterShape(node, &params);
  ReadStridesAndPadding(node, params.dilation_height, params.dilation_width, &params);
  BNNCONV_RETURN_IF_ERROR(node.status());
  const int64_t products = int64_t{params.kernel_height} * params.kernel_width * (params.channels / params.groups);
  if (params.output_type == DataType::kBits) {
    ReadThresholds(node, products, &params.epilogue, layer);
  } else {
    ReadAffine(node, products, activation, output, &params.epilogue, layer);
  }
  BNNCONV_RETURN_IF_ERROR(node.status());
  return CreateConv(params, &layer->op);
}

Status ReadLceQuantize(NodeReader& node, Layer* layer) {
  const TfLiteTensor& input = node.Input({kTfLiteFloat32, kTfLiteInt8, kTfLiteBool});
  node.Output({kTfLiteInt32});
  const int channels = ChannelsOf(node, input);
  BNNCONV_RETURN_IF_ERROR(node.status());
  if (input.type == kTfLiteFloat32) {
    layer->derived_floats.assign(channels, 0);
  } else {
    layer->derived_ints.assign(channels, input.type == kTfLiteBool ? 1 : input.zero_point);  // false is -1
  }
  return CreateThreshold({SpanOf(layer->derived_floats), SpanOf(layer->derived_ints), {}}, &layer->op);
}

Status ReadLceDequantize(NodeReader& node, Layer* layer) {
  return ReadUnpackOf(ChannelsOf(node, node.Output({kTfLiteInt8, kTfLiteFloat32})), node, layer);
}

Status ReadLceMaxPool(NodeReader& node, Layer* layer) {
  MaxPoolParams params;
  params.channels = ChannelsOf(node, node.Input({kTfLiteInt32}));
  node.Output({kTfLiteInt32});
  params.kernel_height = node.Int("filter_height");
  params.kernel_width = node.Int("filter_width");
  ReadStridesAndPadding(node, 1, 1, &params);
  BNNCONV_RETURN_IF_ERROR(node.status());
  return CreateMaxPool(params, &layer->op);
}

}  // namespace bnnconv
