// Compares every op but the convolution with its definition, on each instruction set that this CPU runs.
#include "kernels/ops/elementwise.h"

#include <set>

#include "kernels/ops/max_pool.h"
#include "kernels/ops/ops_testing.h"
#include "kernels/ops/reshape.h"

namespace bnnconv::testing {
namespace {

Case RandomRows(DataType type, Random& random) {
  const int channels = random.OneIn(3) ? random.Pick({1, 3, 16, 32, 64, 300}) : random.Between(1, 100);
  const int rows = random.OneIn(30) ? 200000 / channels : random.Between(0, 80);  // a few are shared by threads
  Case c = {};
  c.input_shape = c.output_shape = rows == 1 ? Shape{} : Shape{1, rows};
  c.input = Tensor::OfRandom(type, rows, channels, random);
  return c;
}

// Expects f(value, channel) of each value.
template <class F>
void RequireMapped(Op& op, Case& c, DataType type, Random& random, F f) {
  c.expected = {type, c.input.channels, c.input.values};
  for (size_t i = 0; i < c.input.values.size(); ++i) c.expected.values[i] = f(c.input.values[i], i % c.input.channels);
  RequireResult(op, c, random);
}

// One bit a channel, all clear if the constant is absent.
struct OptionalBits {
  OptionalBits(int channels, Random& random) : bits(Tensor::OfRandom(DataType::kBits, 1, channels, random)) {
    if (random.OneIn(3)) {
      bits.values.assign(channels, 0);
      return;
    }
    words.resize(bits.last_axis());
    std::memcpy(words.data(), bits.Stored(true).data(), 4 * words.size());
  }
  bool operator[](size_t channel) const { return bits.values[channel] != 0; }

  Tensor bits;
  std::vector<int32_t> words;
};

void TestThreshold(Random& random) {
  const bool is_float = random.OneIn(2);
  Case c = RandomRows(is_float ? DataType::kFloat32 : DataType::kInt8, random);
  const int channels = c.input.channels;
  const auto reals =
      Random::Fill<float>(is_float ? channels : 0, [&] { return random.OneIn(4) ? 0 : random.AwkwardReal(100); });
  const auto wholes = Random::Fill<int32_t>(is_float ? 0 : channels, [&] {
    return random.OneIn(4) ? random.Pick({INT32_MIN, -128, -127, 127, 128, INT32_MAX}) : random.Between(-130, 130);
  });
  const OptionalBits flip(channels, random);
  std::unique_ptr<Op> op;
  RequireOk(CreateThreshold({SpanOf(reals), SpanOf(wholes), SpanOf(flip.words)}, &op));
  RequireMapped(*op, c, DataType::kBits, random, [&](float x, size_t i) {
    return (x < (is_float ? reals[i] : static_cast<float>(wholes[i]))) != flip[i];
  });
}

void TestUnpack(Random& random) {
  Case c = RandomRows(DataType::kBits, random);
  const int one = random.Between(1, 200), zero = random.Between(-128, 127);
  const DataType type = random.OneIn(2) ? DataType::kFloat32 : DataType::kInt8;
  std::unique_ptr<Op> op;
  RequireOk(CreateUnpack({c.input.channels, type, 1 / (static_cast<float>(one) + random.Real(0.4F)), zero}, &op));
  RequireMapped(*op, c, type, random, [&](float bit, size_t) {
    const int sign = bit != 0 ? -1 : 1;
    return type == DataType::kFloat32 ? sign : std::clamp(zero + sign * one, -128, 127);
  });
}

void TestQuantizeAndDequantize(Random& random) {
  const bool quantizes = random.OneIn(2);
  Case c = RandomRows(quantizes ? DataType::kFloat32 : DataType::kInt8, random);
  const auto multiplier =
      Random::Fill<float>(c.input.channels, [&] { return random.OneIn(50) ? 1e-41F : random.Real(2); });
  const auto offset = Random::Fill<float>(c.input.channels, [&] { return random.OneIn(2) ? 0 : random.Real(20); });
  std::unique_ptr<Op> op;
  RequireOk((quantizes ? CreateQuantize : CreateDequantize)(SpanOf(multiplier), SpanOf(offset), &op));
  RequireMapped(*op, c, quantizes ? DataType::kInt8 : DataType::kFloat32, random, [&](float x, size_t i) {
    const float v = x * multiplier[i] + offset[i];
    if (!quantizes) return v;
    return std::isnan(v) ? -128.0F : std::clamp(std::floor(v), -128.0F, 127.0F);
  });
}

void TestRescale(Random& random) {
  Case c = RandomRows(DataType::kInt8, random);
  const RandomEpilogue epilogue(EpilogueKind::kFixed, c.input.channels, 64, random);
  epilogue.Expect(c.input.values, c.input.channels, random, &c);
  std::unique_ptr<Op> op;
  RequireOk(CreateRescale(epilogue.params(), &op));
  RequireResult(*op, c, random);
}

void TestMaxPool(Random& random) {
  const int channels = random.Between(1, 100), batch = random.Between(1, 2);
  const OptionalBits minimum(channels, random);
  const bool same = random.OneIn(2);
  int kernel[2], stride[2], size[2], outputs[2], before[2];
  for (int i = 0; i < 2; ++i) {
    kernel[i] = random.Between(1, 3);
    stride[i] = random.Between(1, 4);
    size[i] = random.Between(same ? 1 : kernel[i], 9);
    outputs[i] = (size[i] - (same ? 1 : kernel[i])) / stride[i] + 1;
    before[i] = std::max(0, (outputs[i] - 1) * stride[i] + kernel[i] - size[i]) / 2;
  }
  Case c = {{batch, size[0], size[1]},
            {batch, outputs[0], outputs[1]},
            Tensor::OfRandom(DataType::kBits, batch * size[0] * size[1], channels, random),
            {DataType::kBits, channels, {}}};
  for (int i = 0; i < batch * outputs[0] * outputs[1] * channels; ++i) {
    const int channel = i % channels, pixel = i / channels, image = pixel / outputs[1] / outputs[0];
    const int top = pixel / outputs[1] % outputs[0] * stride[0] - before[0],
              left = pixel % outputs[1] * stride[1] - before[1];
    std::set<float> bits;
    for (int y = std::max(top, 0); y < std::min(top + kernel[0], size[0]); ++y) {
      for (int x = std::max(left, 0); x < std::min(left + kernel[1], size[1]); ++x) {
        bits.insert(c.input.values[((image * size[0] + y) * size[1] + x) * channels + channel]);
      }
    }
    c.expected.values.push_back(minimum[channel] ? *bits.rbegin() : *bits.begin());  // a set bit is the smaller value
  }
  std::unique_ptr<Op> op;
  RequireOk(CreateMaxPool({channels, kernel[0], kernel[1], stride[0], stride[1], same, SpanOf(minimum.words)}, &op));
  RequireResult(*op, c, random);
}

void TestReshape(Random& random) {
  const int from = random.Pick({1, 5, 32, 33, 64, 70}), to = random.Pick({1, 7, 32, 40, 96}),
            batch = random.Between(0, 2);
  const Tensor input = Tensor::OfRandom(DataType::kBits, batch * to, from, random);
  const std::vector<int32_t> shape = {random.OneIn(2) ? -1 : batch, from, to};
  std::unique_ptr<Op> op;
  RequireOk(CreateReshape(from, SpanOf(shape), &op));
  RequireResult(*op, {{batch, to}, {batch, from}, input, {DataType::kBits, to, input.values}}, random);
}

void TestErrors() {
  context = "errors";
  const std::vector<float> two = {1, 2}, nan = {1, std::nanf("")};
  const std::vector<int32_t> open_twice = {-1, -1, 3}, sevens = {-1, 7};
  const std::vector<int16_t> lowest = {INT16_MIN};
  std::unique_ptr<Op> op;
  Shape shape;
  RequireError(CreateThreshold({}, &op), "thresholds");
  RequireError(CreateThreshold({SpanOf(two), {}, SpanOf(sevens)}, &op), "flip has 2");
  RequireError(CreateQuantize(SpanOf(two), SpanOf(nan), &op), "NaN");
  RequireError(CreateDequantize(SpanOf(two), {}, &op), "offset has 0");
  RequireError(CreateUnpack({4, DataType::kInt8, 0, 0}, &op), "scale");
  RequireError(CreateRescale({{}, {}, {SpanOf(lowest), SpanOf(lowest), {}, {}}}, &op), "-32768");
  RequireError(CreateRescale({{}, {}, {SpanOf(lowest), SpanOf(lowest), {}, {}}, 16}, &op), "input_shift");
  RequireError(CreateMaxPool({4, 0, 1, 1, 1, false, {}}, &op), "kernel_height");
  RequireError(CreateReshape(4, SpanOf(open_twice), &op), "more than one");
  RequireOk(CreateReshape(4, SpanOf(sevens), &op));
  RequireError(op->Reshape({3, 1}, 1, &shape), "do not fit");
}

}  // namespace
}  // namespace bnnconv::testing

int main() {
  using namespace bnnconv::testing;
  TestErrors();
  std::set<std::string> isas;
  for (const bnnconv::KernelName& kernel : bnnconv::AvailableKernels()) {
    if (!isas.insert(kernel.isa).second) continue;
    Force(kernel);
    const std::pair<const char*, void (*)(Random&)> tests[] = {
        {"threshold", TestThreshold}, {"unpack", TestUnpack},    {"quantize", TestQuantizeAndDequantize},
        {"rescale", TestRescale},     {"max pool", TestMaxPool}, {"reshape", TestReshape}};
    for (const auto& [name, test] : tests) {
      for (int seed = 0; seed < 100; ++seed) {
        context = std::string(kernel.isa) + " " + name + ", seed " + std::to_string(seed);
        Random random(seed);
        test(random);
      }
    }
    std::printf("%s: passed\n", kernel.isa);
  }
}
