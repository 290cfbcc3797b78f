// Compares every real-valued kernel that this CPU runs with plain loops. An argument sets the number of random cases.
#include <tuple>

#include "kernels/ops/real_conv_testing.h"

namespace bnnconv::testing {
namespace {

// Of values of about 100.
constexpr double kRounding = 0.01;

struct Image {
  int batch, height, width, channels;
  std::vector<double> values = {};
};

// Calls f(the input's channels or null for padding, tap, the output's channels) for each tap of each window.
template <class F>
Image Slide(const Image& in, const Window& w, int channels, double start, F f) {
  const NaiveAxis y(in.height, w.kernel_height, w.stride_height, w.dilation_height, w.pad_top, w.pad_bottom,
                    w.same_padding);
  const NaiveAxis x(in.width, w.kernel_width, w.stride_width, w.dilation_width, w.pad_left, w.pad_right,
                    w.same_padding);
  Image out = {in.batch, y.outputs, x.outputs, channels};
  const int pixels = in.batch * y.outputs * x.outputs;
  out.values.assign(static_cast<size_t>(pixels) * channels, start);
  for (int pixel = 0; pixel < pixels; ++pixel) {
    for (int tap = 0; tap < w.kernel_height * w.kernel_width; ++tap) {
      const int row =
          pixel / x.outputs % y.outputs * w.stride_height - y.before + tap / w.kernel_width * w.dilation_height;
      const int column = pixel % x.outputs * w.stride_width - x.before + tap % w.kernel_width * w.dilation_width;
      const bool is_inside = row >= 0 && row < in.height && column >= 0 && column < in.width;
      const int at = ((pixel / x.outputs / y.outputs * in.height + row) * in.width + column) * in.channels;
      f(is_inside ? &in.values[at] : nullptr, tap, &out.values[pixel * channels]);
    }
  }
  return out;
}

Image PooledSums(const RealLayer& layer, const Image& input) {
  const RealConvParams& p = layer.params;
  const int depth = p.channels / p.groups, taps = p.window.kernel_height * p.window.kernel_width;
  const Image sums = Slide(input, p.window, p.outputs, 0, [&](const double* x, int tap, double* to) {
    for (int o = 0; o < p.outputs; ++o) {
      const int first = o / (p.outputs / p.groups) * depth;
      for (int c = 0; c < depth; ++c)
        to[o] += layer.floats[(o * taps + tap) * depth + c] * (x ? x[first + c] : p.pad_value);
    }
  });
  return Slide(sums, p.pool, p.outputs, -HUGE_VAL, [&](const double* x, int /*tap*/, double* to) {
    for (int o = 0; x && o < p.outputs; ++o) to[o] = std::max(to[o], x[o]);
  });
}

double Finished(const RealLayer& layer, double sum, int o, double rounding) {
  double v = sum * layer.multiplier[o] + layer.offset[o] + rounding;
  if (!layer.thresholds.empty())
    return (v < layer.thresholds[o]) != (!layer.flip.empty() && (layer.flip[o / 32] >> o % 32 & 1));
  if (!layer.low.empty()) v = std::clamp<double>(v, layer.low[o], layer.high[o]);
  return layer.params.output_type == DataType::kInt8 ? std::clamp(std::floor(v), -128.0, 127.0) : v;
}

std::vector<uint8_t> RunOn(Op& op, const Tensor& input, const Image& in, const Image& out, DataType type, int threads,
                           bool at_end) {
  static ThreadPool pools[] = {ThreadPool(1), ThreadPool(2), ThreadPool(3), ThreadPool(4)};
  Shape shape;
  RequireOk(op.Reshape({in.batch, in.height, in.width, in.channels}, threads, &shape));
  Require(shape == Shape{out.batch, out.height, out.width, StoredChannels(type, out.channels)}, "wrong shape");
  const size_t bytes = CountRows(shape) * RowBytes(type, out.channels);
  const Guarded from(input.Stored(false), at_end), to(std::vector<uint8_t>(bytes, 0xA5), at_end);
  const Guarded scratch(std::vector<uint8_t>(op.scratch_bytes(), at_end ? 0xFF : 0x7E), at_end);  // NaN, or huge
  op.Run({from.data(), nullptr, to.data(), scratch.data()}, pools[threads - 1]);
  return {to.data(), to.data() + bytes};
}

void CheckLayer(const RealConvParams& shape, Image in, Random& random) {
  const RealLayer layer(shape, !random.OneIn(3), random);
  const Tensor input = layer.Input(static_cast<size_t>(in.batch) * in.height * in.width, random);
  in.values.assign(input.values.begin(), input.values.end());
  const Image out = PooledSums(layer, in);
  const DataType type = shape.output_type;
  const std::string outer = context;
  for (const KernelName& kernel : AvailableKernels()) {
    if (!kernel.is_real) continue;
    context = outer + ", " + Label(kernel);
    Force(kernel);
    std::unique_ptr<Op> op;
    RequireOk(CreateRealConv(layer.params, &op));
    const std::vector<uint8_t> stored = RunOn(*op, input, in, out, type, 1, true);
    if (std::strcmp(op->scheme_name(), kernel.scheme) != 0) continue;
    ++cases_run[Label(kernel)];
    Require(stored == RunOn(*op, input, in, out, type, random.Between(2, 4), false), "threads change the result");
    Tensor actual = {type, out.channels, {}};
    for (size_t i = 0; i < out.values.size(); ++i) {
      const int o = static_cast<int>(i % out.channels);
      const uint8_t* row = &stored[i / out.channels * RowBytes(type, out.channels)];
      const float got = actual.values.emplace_back(type == DataType::kBits ? static_cast<float>(row[o / 8] >> o % 8 & 1)
                                                   : type == DataType::kInt8 ? static_cast<int8_t>(row[o])
                                                                             : reinterpret_cast<const float*>(row)[o]);
      const double a = Finished(layer, out.values[i], o, -kRounding), b = Finished(layer, out.values[i], o, kRounding);
      if (!(got >= std::min(a, b) && got <= std::max(a, b))) Require(false, "value ", i, " is ", got, ", not ", a);
    }
    Require(actual.Stored(false) == stored, "a spare bit is set");
  }
}

void TestRandomLayers(int cases) {
  for (int seed = 0; seed < cases; ++seed) {
    context = "seed " + std::to_string(seed);
    Random random(seed);
    RealConvParams p;
    p.input_type = random.OneIn(2) ? DataType::kInt8 : DataType::kFloat32;
    p.output_type = static_cast<DataType>(random.Between(0, 2));
    p.groups = random.OneIn(4) ? random.Pick({2, 3, 9}) : 1;
    p.channels = p.groups * random.Pick({1, 1, 2, 3, 3, 5});
    p.outputs = p.groups *
                (p.groups > 1 ? random.Pick({1, 1, 3, 4, 8}) : random.Pick({1, 3, 4, 6, 8, 16, 21, 32, 70, 130, 530}));
    p.pad_value = static_cast<float>(random.Pick({0, 0, 1, -128}));
    Window &w = p.window, &pool = p.pool;
    w.same_padding = random.OneIn(3);
    pool.same_padding = random.OneIn(3);
    const bool pools = !random.OneIn(4);
    // Each returns the smallest input that gives `outputs`.
    const auto pool_axis = [&](int& kernel, int& stride, int& before, int& after, int outputs) {
      kernel = pools ? random.Pick({1, 2, 2, 3, 3, 6}) : 1;
      stride = pools ? random.Pick({1, 2, 2, 3, 4}) : 1;
      for (int* pad : {&before, &after})
        *pad = !pool.same_padding && random.OneIn(3) ? random.Between(0, kernel - 1) : 0;
      return std::max(1, (outputs - 1) * stride + (pool.same_padding ? 1 : kernel) - before - after +
                             random.Between(0, stride - 1));
    };
    const auto axis = [&](int& kernel, int& stride, int& dilation, int& before, int& after, int outputs) {
      kernel = random.Pick({1, 1, 2, 3, 3, 4, 5, 6, 7, 11});
      stride = random.Pick({1, 1, 1, 2, 2, 4});
      dilation = random.OneIn(8) ? 2 : 1;
      for (int* pad : {&before, &after}) *pad = !w.same_padding && random.OneIn(3) ? random.Between(0, kernel) : 0;
      return std::max(1, (outputs - 1) * stride + 1 + (w.same_padding ? 0 : (kernel - 1) * dilation) - before - after);
    };
    const int pixels = std::max(2, 3000 / (p.outputs + 4));
    const int rows = random.OneIn(4) ? 1 : random.OneIn(6) ? pixels : random.Between(1, std::min(pixels, 20));
    Image in = {random.Pick({1, 1, 1, 2}), 0, 0, p.channels};
    in.height = axis(w.kernel_height, w.stride_height, w.dilation_height, w.pad_top, w.pad_bottom,
                     pool_axis(pool.kernel_height, pool.stride_height, pool.pad_top, pool.pad_bottom, rows));
    in.width = rows == pixels ? 1
                              : axis(w.kernel_width, w.stride_width, w.dilation_width, w.pad_left, w.pad_right,
                                     pool_axis(pool.kernel_width, pool.stride_width, pool.pad_left, pool.pad_right,
                                               random.Between(1, pixels / rows)));
    CheckLayer(p, in, random);
  }
}

RealConvParams Stem(DataType output_type) {
  RealConvParams p;
  p.output_type = output_type;
  p.channels = 3;
  p.outputs = 16;
  p.window.kernel_height = p.window.kernel_width = 7;
  return p;
}

// Whether the pool's left padding gets sums depends on how the width fills the vectors.
void TestPaddedPoolsAtEveryWidth() {
  for (const auto& [size, stride, padding] : {std::tuple(3, 2, 1), {3, 1, 1}, {2, 2, 1}, {7, 1, 6}, {2, 3, 1}}) {
    for (int width = 1; width <= 66; ++width) {
      context = "pool " + std::to_string(size) + "/" + std::to_string(stride) + ", width " + std::to_string(width);
      Random random(width);
      RealConvParams p = Stem(static_cast<DataType>(width % 3));
      p.input_type = DataType::kInt8;
      p.channels = 1;
      p.outputs = 9;
      p.window.stride_height = p.window.stride_width = 2;
      p.window.same_padding = true;
      p.pool.kernel_height = p.pool.kernel_width = size;
      p.pool.stride_height = p.pool.stride_width = stride;
      p.pool.pad_top = p.pool.pad_bottom = p.pool.pad_left = p.pool.pad_right = padding;
      CheckLayer(p, {1, 5, 2 * width, p.channels}, random);
    }
  }
}

// Winograd's rounding would spread from the rest of the image into the blank rows, and flip their signs.
void TestBlankRowsKeepTheirSign() {
  context = "ties";
  Random random(0);
  RealLayer layer(Stem(DataType::kBits), false, random);
  layer.params.window.stride_height = 2;
  layer.params.flip = {};
  layer.thresholds = layer.offset;
  Tensor input = layer.Input(27 * 7, random);
  std::fill(input.values.begin() + 3 * 7 * 3, input.values.end(), 0);
  Force({"", "winograd"});
  std::unique_ptr<Op> op;
  RequireOk(CreateRealConv(layer.params, &op));
  const std::vector<uint8_t> bits = RunOn(*op, input, {1, 27, 7, 3}, {1, 11, 1, 16}, DataType::kBits, 1, true);
  Require(std::string(op->scheme_name()) != "winograd", "it was transformed");
  Require(std::all_of(bits.begin() + 2 * 4, bits.end(), [](uint8_t byte) { return byte == 0; }), "0 is not below 0");
}

void TestErrors() {
  context = "errors";
  const auto refuses = [](const char* text, void (*change)(RealConvParams&), const Shape& input = {1, 9, 9, 3}) {
    Random random(0);
    RealLayer layer(Stem(DataType::kFloat32), false, random);
    change(layer.params);
    std::unique_ptr<Op> op;
    Shape output;
    const Status status = CreateRealConv(layer.params, &op);
    RequireError(status.ok() ? op->Reshape(input, 1, &output) : status, text);
  };
  using P = RealConvParams;
  refuses("must divide", [](P& p) { p.groups = 3; });
  refuses("pad_value", [](P& p) { p.input_type = DataType::kInt8, p.pad_value = 0.5F; });
  refuses("in the pool, stride_width is 0", [](P& p) { p.pool.stride_width = 0; });
  refuses("pool's size is 65", [](P& p) { p.pool.kernel_height = 65; });
  refuses("pool's padding is 1", [](P& p) { p.pool.pad_left = 1; });
  refuses("spans more than", [](P& p) { p.window.dilation_width = kMaxWindow; });
  refuses("filter has", [](P& p) { --p.float_filter.size; });
  refuses("offset has", [](P& p) { --p.affine.offset.size; });
  refuses("thresholds has 0", [](P& p) { p.output_type = DataType::kBits; });
  refuses("packed bits", [](P& p) { p.thresholds = p.affine.offset; });
  refuses("before pooling is 3", [](P& p) { p.pool.kernel_width = 4; });
  refuses("rank", [](P&) {}, {9, 9, 3});
  refuses("last axis", [](P&) {}, {1, 9, 9, 4});
  refuses("output is larger", [](P&) {}, {1, 10000, 10000, 3});
}

}  // namespace
}  // namespace bnnconv::testing

int main(int argc, char** argv) {
  using namespace bnnconv::testing;
  TestErrors();
  TestBlankRowsKeepTheirSign();
  TestPaddedPoolsAtEveryWidth();
  TestRandomLayers(argc > 1 ? std::stoi(argv[1]) : 120);
  RequireEveryKernelRan(/*is_real=*/true);
}
