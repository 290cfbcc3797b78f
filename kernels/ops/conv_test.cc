// Compares every kernel that this CPU runs with a naive convolution. An argument sets the number of random cases.
#include "kernels/ops/conv.h"

#include "kernels/ops/ops_testing.h"

namespace bnnconv::testing {
namespace {

struct Layer {
  ConvParams params;
  int batch = 1, height = 1, width = 1;
};

enum class Values { kRandom, kAllAgree, kAllDiffer };

// `weights` and `signs` are +1 and -1.
std::vector<float> NaiveSums(const Layer& layer, const std::vector<int8_t>& weights, const std::vector<int8_t>& signs,
                             Shape* shape) {
  const ConvParams& p = layer.params;
  const NaiveAxis y(layer.height, p.kernel_height, p.stride_height, p.dilation_height, p.pad_top, p.pad_bottom,
                    p.same_padding);
  const NaiveAxis x(layer.width, p.kernel_width, p.stride_width, p.dilation_width, p.pad_left, p.pad_right,
                    p.same_padding);
  *shape = {layer.batch, y.outputs, x.outputs};
  const int depth = p.channels / p.groups, taps = p.kernel_height * p.kernel_width;
  const std::vector<int8_t> padding(p.channels, static_cast<int8_t>(p.pad_value));
  std::vector<const int8_t*> window(taps);
  std::vector<float> sums;
  for (int pixel = 0; pixel < layer.batch * y.outputs * x.outputs; ++pixel) {
    for (int tap = 0; tap < taps; ++tap) {
      const int row =
          pixel / x.outputs % y.outputs * p.stride_height - y.before + tap / p.kernel_width * p.dilation_height;
      const int column = pixel % x.outputs * p.stride_width - x.before + tap % p.kernel_width * p.dilation_width;
      const bool inside = row >= 0 && row < layer.height && column >= 0 && column < layer.width;
      const int image = pixel / x.outputs / y.outputs;
      window[tap] =
          inside ? &signs[((image * layer.height + row) * layer.width + column) * p.channels] : padding.data();
    }
    for (int output = 0; output < p.outputs; ++output) {
      const int first = output / (p.outputs / p.groups) * depth;
      int sum = 0;
      for (int tap = 0; tap < taps; ++tap) {
        for (int c = 0; c < depth; ++c) sum += window[tap][first + c] * weights[(output * taps + tap) * depth + c];
      }
      sums.push_back(static_cast<float>(p.saturate ? std::clamp(sum, -127, 127) : sum));
    }
  }
  return sums;
}

void CheckLayer(Layer layer, Values values, Random& random) {
  ConvParams& p = layer.params;
  const int group_channels = p.channels / p.groups, depth = p.kernel_height * p.kernel_width * group_channels;
  const bool is_random = values == Values::kRandom;
  p.input_type = static_cast<DataType>(is_random ? random.Between(0, 2) : 0);
  p.saturate = is_random && random.OneIn(3);
  p.word_aligned_taps = random.OneIn(4);

  Tensor filter = Tensor::OfRandom(DataType::kBits, p.outputs, depth, random);
  if (!is_random) std::fill(filter.values.begin(), filter.values.end(), 1);
  if (p.word_aligned_taps) filter.channels = group_channels;
  const std::vector<uint8_t> filter_bytes = filter.Stored(true);
  const Guarded stored_filter(filter_bytes, true);
  p.filter = {reinterpret_cast<const int32_t*>(stored_filter.data()), filter_bytes.size() / 4};

  const auto kind = is_random ? static_cast<EpilogueKind>(random.Between(0, 3)) : EpilogueKind::kFloat;
  const RandomEpilogue epilogue(kind, p.outputs, is_random ? 1 + static_cast<int>(2 * std::sqrt(depth)) : depth,
                                random);
  p.epilogue = epilogue.params();
  p.output_type = epilogue.output_type();

  const auto signs = [](const Tensor& tensor) {
    std::vector<int8_t> result;
    for (const float v : tensor.values) result.push_back((tensor.type == DataType::kBits ? v != 0 : v < 0) ? -1 : 1);
    return result;
  };
  Case c = {};
  c.input_shape = {layer.batch, layer.height, layer.width};
  c.input = Tensor::OfRandom(p.input_type, layer.batch * layer.height * layer.width, p.channels, random);
  if (!is_random) std::fill(c.input.values.begin(), c.input.values.end(), values == Values::kAllAgree);
  epilogue.Expect(NaiveSums(layer, signs(filter), signs(c.input), &c.output_shape), p.outputs, random, &c);

  const std::string name = context;
  for (const KernelName& kernel : AvailableKernels()) {
    if (kernel.is_real) continue;
    const std::string label = Label(kernel);
    context = std::string(name).append(", ").append(label);
    Force(kernel);
    std::unique_ptr<Op> op;
    RequireOk(CreateConv(p, &op));
    // An earlier shape must leave nothing behind.
    Shape other;
    RequireOk(op->Reshape({2, layer.height + 3, layer.width + 5, c.input.last_axis()}, 2, &other));
    if (std::strcmp(op->scheme_name(), kernel.scheme) != 0) continue;
    RequireResult(*op, c, random);
    if (CanConvolveInPlace(p.output_type, p.outputs)) RequireResult(*op, c, random, /*in_place=*/true);
    ++cases_run[label];
  }
}

Layer Square(int size, int channels, int outputs, int kernel, int groups = 1) {
  Layer layer = {{}, 1, size, size};
  layer.params.channels = channels;
  layer.params.outputs = outputs;
  layer.params.groups = groups;
  layer.params.kernel_height = layer.params.kernel_width = kernel;
  layer.params.same_padding = true;
  return layer;
}

Layer RandomLayer(Random& random) {
  Layer layer;
  ConvParams& p = layer.params;
  const auto count = [&] {
    return random.OneIn(2) ? random.Pick({16, 32, 48, 64, 96, 128, 256}) : random.Between(1, 150);
  };
  p.groups = random.OneIn(4) ? random.Pick({2, 3, 5, 16, 33, 70}) : 1;
  p.channels = p.groups * (p.groups > 3 ? random.Pick({1, 1, 1, 2, 3, 8, 12}) : count());
  p.outputs = p.groups * (p.groups > 3 ? random.Pick({1, 1, 2, 3, 8}) : count());
  p.pad_value = random.Between(-1, 1);
  p.same_padding = random.OneIn(2);
  const bool is_plain = random.OneIn(2), is_padded = !p.same_padding && !random.OneIn(3);
  const auto axis = [&](int& kernel, int& stride, int& dilation, int& before, int& after) {
    kernel = random.Pick({1, 1, 2, 3, 3, 3, 3, 5});
    stride = is_plain ? 1 : random.Pick({1, 1, 2, 2, 3, 6});
    dilation = is_plain ? 1 : random.Pick({1, 1, 1, 2, 3, 9});
    before = is_padded ? random.Pick({0, 1, 1, 2, 6}) : 0;
    after = is_padded ? random.Pick({0, 1, 1, 2, 6}) : 0;
    return p.same_padding ? 1 : std::max(1, (kernel - 1) * dilation + 1 - before - after);
  };
  const int min_height = axis(p.kernel_height, p.stride_height, p.dilation_height, p.pad_top, p.pad_bottom);
  const int min_width = axis(p.kernel_width, p.stride_width, p.dilation_width, p.pad_left, p.pad_right);
  layer.batch = random.Pick({1, 1, 1, 2, 3});

  // Keeps the naive convolution quick.
  const int pixel_cost = p.outputs * (p.kernel_height * p.kernel_width * (p.channels / p.groups + 8) + 50);
  const int pixels = std::clamp(3000000 / pixel_cost / layer.batch, 4, 2500);
  layer.height = min_height + (random.OneIn(5) ? 0 : random.Between(0, static_cast<int>(1.5 * std::sqrt(pixels))));
  layer.width = min_width + random.Between(0, pixels / layer.height);
  return layer;
}

void TestRandomLayers(int cases) {
  for (int seed = 0; seed < cases; ++seed) {
    context = "seed " + std::to_string(seed);
    Random random(seed);
    CheckLayer(RandomLayer(random), Values::kRandom, random);
  }
}

// Random layers are seldom this narrow, and seldom keep their input's size.
void TestCommonLayers() {
  for (int seed = 0; seed < 120; ++seed) {
    context = "common layer " + std::to_string(seed);
    Random random(seed);
    const bool is_narrow = seed % 2 == 0;
    Layer layer = is_narrow ? Square(random.Between(1, 50), random.Pick({1, 3, 4, 8, 11, 32}),
                                     random.Pick({1, 4, 6, 32}), random.Pick({1, 2, 3, 5}))
                            : Square(random.Between(1, 9), 32, 32, 3);
    layer.params.pad_value = random.Between(-1, 1);
    CheckLayer(layer, Values::kRandom, random);
  }
}

// The extreme values fill every counter to the brim.
void TestLargeLayers() {
  const Layer layers[] = {
      Square(31, 64, 32, 3),   Square(9, 96, 20, 3),  Square(7, 512, 24, 3),        Square(3, 40, 530, 3),
      Square(4, 700, 33, 3),   Square(5, 60, 16, 7),  Square(2, 32766, 3, 1),       Square(2, 32767, 35, 1),
      Square(1, 70001, 65, 1), Square(3, 7400, 5, 3), Square(2, 2 * 4100, 6, 3, 2), Square(2, 2 * 15, 2, 47, 2),
  };
  Random random(0);
  for (const Layer& layer : layers) {
    for (const Values values : {Values::kRandom, Values::kRandom, Values::kAllAgree, Values::kAllDiffer}) {
      context = std::to_string(layer.params.channels) + " channels";
      CheckLayer(layer, values, random);
    }
  }
}

// A valid layer, for a test to change.
struct SmallLayer {
  SmallLayer() {
    params.filter = SpanOf(filter);
    params.output_type = DataType::kFloat32;
    params.epilogue.real = {SpanOf(ones), SpanOf(ones), {}, {}};
  }

  Status Prepare(const Shape& input) {
    BNNCONV_RETURN_IF_ERROR(CreateConv(params, &op));
    return op->Reshape(input, 1, &output);
  }

  ConvParams params = Square(0, 32, 2, 3).params;
  std::vector<int32_t> filter = std::vector<int32_t>(18);
  std::vector<float> ones = {1, 1};
  std::unique_ptr<Op> op;
  Shape output;
};

void TestShapes() {
  context = "shapes";
  ThreadPool pool(1);
  SmallLayer layer;
  RequireOk(layer.Prepare({0, 5, 5, 1}));
  Require(layer.output == Shape{0, 5, 5, 2}, "an empty batch stays empty");
  layer.op->Run({}, pool);

  layer.params.dilation_height = layer.params.dilation_width = kMaxWindow;
  RequireOk(layer.Prepare({1, 5, 5, 1}));
  Require(layer.op->scratch_bytes() < 1 << 20, "a dilation must cost no memory");

  layer.params.kernel_height = layer.params.kernel_width = 1;
  layer.params.filter.size = 2;
  RequireOk(layer.Prepare({1}));
  Require(layer.output == Shape{2}, "a dense layer takes rank 1");
  RequireOk(layer.Prepare({2, 3, 4, 5, 1}));
  Require(layer.output == Shape{2, 3, 4, 5, 2}, "a dense layer takes rank 5");
}

void TestErrors() {
  context = "errors";
  const auto refuses = [](const char* text, void (*change)(SmallLayer&), const Shape& input = {1, 4, 4, 1}) {
    SmallLayer layer;
    change(layer);
    RequireError(layer.Prepare(input), text);
  };
  refuses("channels is 0", [](SmallLayer& l) { l.params.channels = 0; });
  refuses("must divide", [](SmallLayer& l) { l.params.groups = 4; });
  refuses("stride_width is 0", [](SmallLayer& l) { l.params.stride_width = 0; });
  refuses("area", [](SmallLayer& l) { l.params.kernel_height = l.params.kernel_width = kMaxWindow; });
  refuses("pad_value", [](SmallLayer& l) { l.params.pad_value = 2; });
  refuses("same_padding", [](SmallLayer& l) { l.params.pad_top = 1; });
  refuses("filter has 17", [](SmallLayer& l) { --l.params.filter.size; });
  refuses("offset has 1", [](SmallLayer& l) { --l.params.epilogue.real.offset.size; });
  refuses("high has 0", [](SmallLayer& l) { l.params.epilogue.real.low = SpanOf(l.ones); });
  refuses("NaN", [](SmallLayer& l) { l.ones[1] = std::nanf(""); });
  refuses("output_min", [](SmallLayer& l) { l.params.epilogue.output_min = std::nanf(""); });
  refuses("packed bits", [](SmallLayer& l) { l.params.output_type = DataType::kBits; });
  refuses("either thresholds", [](SmallLayer& l) { l.params.epilogue.thresholds = SpanOf(l.filter); });
  refuses("shortcut",
          [](SmallLayer& l) { l.params.output_type = DataType::kInt8, l.params.epilogue.has_shortcut = true; });
  refuses("kernel spans 3", [](SmallLayer& l) { l.params.same_padding = false; }, {1, 2, 4, 1});
  refuses("rank 4", [](SmallLayer&) {}, {4, 4, 1});
  refuses("last axis", [](SmallLayer&) {}, {1, 4, 4, 2});
  refuses("negative", [](SmallLayer&) {}, {1, -4, 4, 1});
  refuses("input is larger", [](SmallLayer&) {}, {INT32_MAX, INT32_MAX, INT32_MAX, 1});
  refuses("output is larger", [](SmallLayer&) {}, {1, 20000, 20000, 1});
  refuses("BNNCONV_KERNEL is 'abacus'", [](SmallLayer&) { Force({"portable", "abacus"}); });
  refuses("BNNCONV_ISA is 'mmx'", [](SmallLayer&) { Force({"mmx", ""}); });
  Force({"", ""});
}

}  // namespace
}  // namespace bnnconv::testing

int main(int argc, char** argv) {
  using namespace bnnconv::testing;
  TestErrors();
  TestShapes();
  TestRandomLayers(argc > 1 ? std::stoi(argv[1]) : 200);
  TestCommonLayers();
  TestLargeLayers();
  RequireEveryKernelRan(/*is_real=*/false);
}
