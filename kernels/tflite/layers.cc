// Reads bnnconv's own ops. Types are checked here; the ops check values and sizes.
#include "kernels/tflite/layers.h"

#include <string>

#include "kernels/ops/conv.h"
#include "kernels/ops/elementwise.h"
#include "kernels/ops/max_pool.h"
#include "kernels/ops/multi_bit_conv.h"
#include "kernels/ops/real_conv.h"
#include "kernels/ops/real_pool.h"
#include "kernels/ops/reshape.h"
#include "kernels/ops/unfold.h"

namespace bnnconv {
namespace {

// Multiplier, offset, low and high are consecutive inputs.
template <class T>
AffineParams<T> ReadAffine(NodeReader& node, size_t first) {
  return {node.OptionalConstant<T>(first, "multiplier"), node.OptionalConstant<T>(first + 1, "offset"),
          node.OptionalConstant<T>(first + 2, "low"), node.OptionalConstant<T>(first + 3, "high")};
}

// The shortcut follows the four constants that start at `first`.
EpilogueParams ReadEpilogue(NodeReader& node, size_t first, bool is_fixed_point, Layer* layer) {
  EpilogueParams epilogue;
  if (is_fixed_point) {
    epilogue.fixed = ReadAffine<int16_t>(node, first);
  } else {
    epilogue.real = ReadAffine<float>(node, first);
  }
  epilogue.input_shift = node.Int("input_shift", 0);
  epilogue.fraction_bits = node.Int("fraction_bits", 0);
  epilogue.output_min = node.Float("output_min", epilogue.output_min);
  epilogue.output_max = node.Float("output_max", epilogue.output_max);
  epilogue.has_shortcut = node.Find(first + 4) != nullptr;
  if (epilogue.has_shortcut) layer->shortcut_position = static_cast<int>(first + 4);
  return epilogue;
}

// The names of the options begin with `prefix`.
template <class Params>
void ReadWindow(NodeReader& node, Params* params, const std::string& prefix = "") {
  params->kernel_height = node.Int((prefix + "kernel_height").c_str(), 1);
  params->kernel_width = node.Int((prefix + "kernel_width").c_str(), 1);
  params->stride_height = node.Int((prefix + "stride_height").c_str(), 1);
  params->stride_width = node.Int((prefix + "stride_width").c_str(), 1);
  params->same_padding = node.Flag((prefix + "same_padding").c_str());
}

void ReadPadding(NodeReader& node, Window* window, const std::string& prefix = "") {
  window->pad_top = node.Int((prefix + "pad_top").c_str(), 0);
  window->pad_bottom = node.Int((prefix + "pad_bottom").c_str(), 0);
  window->pad_left = node.Int((prefix + "pad_left").c_str(), 0);
  window->pad_right = node.Int((prefix + "pad_right").c_str(), 0);
}

void ReadDilation(NodeReader& node, Window* window) {
  window->dilation_height = node.Int("dilation_height", 1);
  window->dilation_width = node.Int("dilation_width", 1);
}

// All but the input's type.
void ReadConvParams(NodeReader& node, ConvParams* params, Layer* layer) {
  params->output_type = DataTypeOf(node.Output({kTfLiteInt32, kTfLiteInt8, kTfLiteFloat32}));
  ReadWindow(node, params);
  ReadDilation(node, params);
  ReadPadding(node, params);
  params->channels = node.Int("channels");
  params->groups = node.Int("groups", 1);
  params->pad_value = node.Int("pad_value", 0);
  params->filter = node.Constant<int32_t>(1, "filter", 2);
  params->epilogue = ReadEpilogue(node, 3, node.Is(3, kTfLiteInt16), layer);
  params->epilogue.thresholds = node.OptionalConstant<int32_t>(2, "thresholds");
  if (node.status().ok()) params->outputs = ShapeOf(*node.Find(1))[0];
}

Status ReadConvolution(NodeReader& node, bool saturate, Layer* layer) {
  ConvParams params;
  params.saturate = saturate;
  params.input_type = DataTypeOf(node.Input({kTfLiteInt32, kTfLiteInt8, kTfLiteFloat32}));
  ReadConvParams(node, &params, layer);
  BNNCONV_RETURN_IF_ERROR(node.status());
  return CreateConv(params, &layer->op);
}

// `rank` is 2 if the constants have a row for each plane.
Status ReadThresholds(NodeReader& node, int rank, Layer* layer) {
  ThresholdParams params;
  if (node.Input({kTfLiteInt8, kTfLiteFloat32}).type == kTfLiteInt8) {
    params.int8_thresholds = node.Constant<int32_t>(1, "thresholds", rank);
  } else {
    params.float_thresholds = node.Constant<float>(1, "thresholds", rank);
  }
  node.Output({kTfLiteInt32});
  params.flip = node.OptionalConstant<int32_t>(2, "flip", rank);
  BNNCONV_RETURN_IF_ERROR(node.status());
  if (rank == 2) params.planes = ShapeOf(*node.Find(1))[0];
  return CreateThreshold(params, &layer->op);
}

Status ReadCast(NodeReader& node, TfLiteType from, TfLiteType to, decltype(CreateQuantize) create, Layer* layer) {
  node.Input({from});
  node.Output({to});
  const Span<float> multiplier = node.Constant<float>(1, "multiplier");
  const Span<float> offset = node.Constant<float>(2, "offset");
  BNNCONV_RETURN_IF_ERROR(node.status());
  return create(multiplier, offset, &layer->op);
}

}  // namespace

Status ReadConv(NodeReader& node, Layer* layer) { return ReadConvolution(node, false, layer); }

Status ReadSaturatingConv(NodeReader& node, Layer* layer) { return ReadConvolution(node, true, layer); }

Status ReadRealConv(NodeReader& node, Layer* layer) {
  RealConvParams params;
  params.input_type = DataTypeOf(node.Input({kTfLiteInt8, kTfLiteFloat32}));
  params.output_type = DataTypeOf(node.Output({kTfLiteInt32, kTfLiteInt8, kTfLiteFloat32}));
  ReadWindow(node, &params.window);
  ReadDilation(node, &params.window);
  ReadPadding(node, &params.window);
  ReadWindow(node, &params.pool, "pool_");
  ReadPadding(node, &params.pool, "pool_");
  params.channels = node.Int("channels");
  params.groups = node.Int("groups", 1);
  params.output_planes = node.Int("output_planes", 1);
  params.pad_value = node.Float("pad_value", 0);
  if (node.Is(1, kTfLiteInt8)) {
    params.int8_filter = node.Constant<int8_t>(1, "filter", 2);
  } else {
    params.float_filter = node.Constant<float>(1, "filter", 2);
  }
  params.affine = ReadAffine<float>(node, 2);
  params.thresholds = node.OptionalConstant<float>(6, "thresholds");
  params.flip = node.OptionalConstant<int32_t>(7, "flip");
  BNNCONV_RETURN_IF_ERROR(node.status());
  params.outputs = ShapeOf(*node.Find(1))[0];
  return CreateRealConv(params, &layer->op);
}

Status ReadRealPool(NodeReader& node, Layer* layer) {
  node.Input({kTfLiteFloat32});
  node.Output({kTfLiteFloat32});
  RealPoolParams params;
  params.channels = node.Int("channels");
  ReadWindow(node, &params.pool, "pool_");
  ReadPadding(node, &params.pool, "pool_");
  ReadWindow(node, &params.window);
  ReadPadding(node, &params.window);
  params.filter = node.OptionalConstant<float>(1, "filter", 2);
  params.offset = node.OptionalConstant<float>(2, "offset");
  params.low = node.OptionalConstant<float>(3, "low");
  params.high = node.OptionalConstant<float>(4, "high");
  BNNCONV_RETURN_IF_ERROR(node.status());
  return CreateRealPool(params, &layer->op);
}

Status ReadMultiBitConv(NodeReader& node, Layer* layer) {
  MultiBitConvParams params;
  node.Input({kTfLiteInt32});
  ReadConvParams(node, &params, layer);
  params.planes = node.Int("planes", 1);
  params.weight_levels = node.Int("weight_levels", 2);
  params.output_planes = node.Int("output_planes", 1);
  BNNCONV_RETURN_IF_ERROR(node.status());
  return CreateMultiBitConv(params, &layer->op);
}

Status ReadThreshold(NodeReader& node, Layer* layer) { return ReadThresholds(node, 1, layer); }

Status ReadMultiThreshold(NodeReader& node, Layer* layer) { return ReadThresholds(node, 2, layer); }

Status ReadMaxPool(NodeReader& node, Layer* layer) {
  node.Input({kTfLiteInt32});
  node.Output({kTfLiteInt32});
  MaxPoolParams params;
  params.channels = node.Int("channels");
  ReadWindow(node, &params);
  params.minimum = node.OptionalConstant<int32_t>(1, "minimum");
  BNNCONV_RETURN_IF_ERROR(node.status());
  return CreateMaxPool(params, &layer->op);
}

Status ReadReshape(NodeReader& node, Layer* layer) {
  node.Input({kTfLiteInt32});
  node.Output({kTfLiteInt32});
  const int channels = node.Int("channels"), planes = node.Int("planes", 1);
  const Span<int32_t> shape = node.Constant<int32_t>(1, "shape");
  BNNCONV_RETURN_IF_ERROR(node.status());
  return CreateReshape(channels, shape, &layer->op, planes);
}

Status ReadUnfold(NodeReader& node, Layer* layer) {
  node.Input({kTfLiteInt8});
  node.Output({kTfLiteInt8});
  UnfoldParams params;
  params.channels = node.Int("channels");
  params.output_channels = node.Int("output_channels");
  params.kernel_width = node.Int("kernel_width", 1);
  params.stride_width = node.Int("stride_width", 1);
  params.same_padding = node.Flag("same_padding");
  params.pad_value = node.Int("pad_value", 0);
  BNNCONV_RETURN_IF_ERROR(node.status());
  return CreateUnfold(params, &layer->op);
}

Status ReadUnpackOf(int channels, NodeReader& node, Layer* layer) {
  node.Input({kTfLiteInt32});
  const TfLiteTensor& output = node.Output({kTfLiteInt8, kTfLiteFloat32});
  BNNCONV_RETURN_IF_ERROR(node.status());
  UnpackParams params;
  params.channels = channels;
  params.output_type = DataTypeOf(output);
  if (output.type == kTfLiteInt8) {
    params.scale = output.scale;
    params.zero_point = output.zero_point;
  }
  return CreateUnpack(params, &layer->op);
}

Status ReadUnpack(NodeReader& node, Layer* layer) { return ReadUnpackOf(node.Int("channels"), node, layer); }

Status ReadQuantize(NodeReader& node, Layer* layer) {
  return ReadCast(node, kTfLiteFloat32, kTfLiteInt8, CreateQuantize, layer);
}

Status ReadDequantize(NodeReader& node, Layer* layer) {
  return ReadCast(node, kTfLiteInt8, kTfLiteFloat32, CreateDequantize, layer);
}

Status ReadRescale(NodeReader& node, Layer* layer) {
  node.Input({kTfLiteInt8});
  node.Output({kTfLiteInt8});
  const EpilogueParams params = ReadEpilogue(node, 1, true, layer);
  BNNCONV_RETURN_IF_ERROR(node.status());
  return CreateRescale(params, &layer->op);
}

}  // namespace bnnconv
