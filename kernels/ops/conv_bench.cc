// Times chains of convolutions, without TFLite.
//
//   conv_bench [--every-kernel] [--threads=N] [--marks] CHAIN...
//
// A chain is settings that differ from Chain's defaults, such as size=14,channels=256,flow=1,ends=1,layers=4.
// With --marks each runs twice between the marks of `pi-cycles --program`, and is not timed.
#include <chrono>
#include <map>
#include <sstream>

#include "kernels/ops/conv.h"
#include "kernels/ops/elementwise.h"
#include "kernels/ops/memory.h"
#include "kernels/ops/real_conv_testing.h"
#include "kernels/ops/shapes.h"

namespace bnnconv::testing {
namespace {

class Chain {
 public:
  Chain(const std::string& text, int threads) : pool_(threads) {
    std::istringstream settings(text);
    for (std::string key, value; std::getline(settings, key, '=') && std::getline(settings, value, ',');) {
      Require(settings_.count(key), "no setting is called ", key);
      settings_[key] = std::stoi(value);
    }
    const int channels = Get("channels"), outputs = Get("outputs", channels);
    reals_ = Random::Fill<float>(std::max(channels, outputs), [&] { return random_.Real(1); });
    shorts_ = Random::Fill<int16_t>(reals_.size(), [&] { return random_.Between(-9000, 9000); });
    thresholds_ = Random::Fill<int32_t>(outputs, [&] { return random_.Between(-9, 9); });

    const auto flow = static_cast<DataType>(Get("flow"));
    const bool has_ends = Get("ends") != 0, quantizes = has_ends && flow == DataType::kInt8;
    type_ = Get("real") ? static_cast<DataType>(Get("real")) : has_ends ? DataType::kFloat32 : flow;
    shape_ = {Get("batch"), Get("height", Get("size")), Get("size"), StoredChannels(type_, channels)};
    tensors_.emplace_back(CountRows(shape_) * RowBytes(type_, channels));
    Tensor values = Tensor::OfRandom(type_, CountRows(shape_), channels, random_);
    for (float& value : values.values) value = std::isnormal(value) ? value : 0;  // subnormal floats are slow
    const std::vector<uint8_t> input = values.Stored(false);
    std::copy(input.begin(), input.end(), tensors_.back().data());

    const auto start = std::chrono::steady_clock::now();
    if (quantizes) AddEnd(CreateQuantize, channels, DataType::kInt8);
    if (Get("real")) AddRealConv(channels, outputs, flow);
    for (int layer = 1; !Get("real") && layer <= Get("layers"); ++layer) {
      const bool is_end = has_ends && !quantizes && layer == Get("layers");
      AddConv(layer == 1 ? channels : outputs, outputs, is_end ? DataType::kFloat32 : flow);
    }
    if (quantizes) AddEnd(CreateDequantize, outputs, DataType::kFloat32);
    setup_seconds_ = SecondsSince(start);
  }

  void Run() {
    for (size_t i = 0; i < ops_.size(); ++i) {
      uint8_t *input = tensors_[steps_[i].input].data(), *output = tensors_[steps_[i].output].data();
      ops_[i]->Run({input, steps_[i].has_shortcut ? input : nullptr, output, scratch_.data()}, pool_);
    }
  }

  // The best of many runs, which on a busy machine is the steadiest figure.
  void PrintTime() {
    double best = 1e9;
    for (const auto first = std::chrono::steady_clock::now(); SecondsSince(first) < 0.1;) {
      const auto start = std::chrono::steady_clock::now();
      Run();
      best = std::min(best, SecondsSince(start));
    }
    std::printf(" %9.1f us %7.1f products/ns, set up in %.1f ms", best * 1e6, products_ / best / 1e9,
                setup_seconds_ * 1e3);
  }

  const char* scheme_name() const { return scheme_name_; }
  double products() const { return products_; }

 private:
  struct Step {
    size_t input, output;
    bool has_shortcut;
  };

  static double SecondsSince(std::chrono::steady_clock::time_point start) {
    return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
  }

  int Get(const char* key, int if_zero = 0) const { return settings_.at(key) ? settings_.at(key) : if_zero; }

  template <class F>
  void AddEnd(F create, int channels, DataType type) {
    const Span<float> constants = {reals_.data(), static_cast<size_t>(channels)};
    RequireOk(create(constants, constants, &ops_.emplace_back()));
    Connect(type, channels, false);
  }

  Window WindowOf(int kernel, int stride, int dilation) const {
    Window window;
    window.kernel_width = kernel;
    window.kernel_height = Get("height") == 1 ? 1 : kernel;
    window.stride_height = window.stride_width = stride;
    window.dilation_height = window.dilation_width = dilation;
    window.same_padding = Get("same") != 0;
    return window;
  }

  void AddRealConv(int channels, int outputs, DataType type) {
    RealConvParams p;
    p.input_type = type_;
    p.output_type = type;
    p.channels = channels;
    p.outputs = outputs;
    p.groups = Get("groups");
    p.window = WindowOf(Get("kernel"), Get("stride"), Get("dilation"));
    p.pool = WindowOf(Get("pool"), Get("pool_stride", Get("pool")), 1);
    real_layer_ = std::make_unique<RealLayer>(p, type_ == DataType::kInt8, random_);
    RequireOk(CreateRealConv(real_layer_->params, &ops_.emplace_back()));
    Connect(type, outputs, false);
    scheme_name_ = ops_.back()->scheme_name();
    products_ += 1.0 * CountRows(shape_) * p.pool.stride_width * (Get("height") == 1 ? 1 : p.pool.stride_height) *
                 real_layer_->floats.size();
  }

  void AddConv(int channels, int outputs, DataType type) {
    ConvParams p;
    p.input_type = type_;
    p.output_type = type;
    p.channels = channels;
    p.outputs = outputs;
    p.groups = Get("groups");
    static_cast<Window&>(p) = WindowOf(Get("kernel"), Get("stride"), Get("dilation"));
    p.saturate = true;
    p.pad_value = Get("pad");
    const int depth = p.kernel_height * p.kernel_width * channels / p.groups;
    p.filter =
        SpanOf(filters_.emplace_back(Random::Fill<int32_t>(outputs * WordsFor(depth), [&] { return random_.Word(); })));
    const auto count = static_cast<size_t>(outputs);
    if (type == DataType::kBits) p.epilogue.thresholds = SpanOf(thresholds_);
    if (type == DataType::kInt8) p.epilogue.fixed = {{shorts_.data(), count}, {shorts_.data(), count}, {}, {}};
    if (type == DataType::kFloat32) p.epilogue.real = {{reals_.data(), count}, {reals_.data(), count}, {}, {}};
    p.epilogue.input_shift = p.epilogue.fraction_bits = 7;
    p.epilogue.has_shortcut = Get("flow") != 0 && channels == outputs && Get("stride") == 1;
    RequireOk(CreateConv(p, &ops_.emplace_back()));
    Connect(type, outputs, p.epilogue.has_shortcut);
    scheme_name_ = ops_.back()->scheme_name();
    products_ += static_cast<double>(CountRows(shape_)) * outputs * depth;
  }

  // Like an interpreter, reuses the tensor from two steps back where it can.
  void Connect(DataType type, int channels, bool has_shortcut) {
    const Shape input = shape_;
    RequireOk(ops_.back()->Reshape(input, pool_.threads(), &shape_));
    scratch_bytes_ = std::max(scratch_bytes_, ops_.back()->scratch_bytes());
    scratch_ = AlignedBytes(scratch_bytes_);
    const size_t from = steps_.empty() ? 0 : steps_.back().output;
    const bool reuses = steps_.size() >= 2 && type == type_ && shape_ == input;
    if (!reuses) tensors_.emplace_back(CountRows(shape_) * RowBytes(type, channels));
    steps_.push_back({from, reuses ? steps_.back().input : tensors_.size() - 1, has_shortcut});
    type_ = type;
  }

  // A height of 0 is the same as `size`, and one of 1 makes the kernel 1-D too. Outputs of 0 are as many as the
  // channels. The flow between layers is 0 for bits, or with a shortcut 1 for int8 and 2 for float. With ends of 1 the
  // chain starts and ends in float. With real of 1 or 2 it is one real-valued layer from int8 or float, with its pool.
  std::map<std::string, int> settings_ = {
      {"size", 28},    {"height", 0}, {"channels", 128}, {"outputs", 0}, {"kernel", 3},     {"stride", 1},
      {"dilation", 1}, {"groups", 1}, {"pad", 1},        {"batch", 1},   {"layers", 1},     {"flow", 0},
      {"ends", 0},     {"same", 1},   {"real", 0},       {"pool", 1},    {"pool_stride", 0}};
  Random random_{0};
  ThreadPool pool_;
  std::vector<float> reals_;
  std::vector<int16_t> shorts_;
  std::vector<int32_t> thresholds_;
  std::vector<std::vector<int32_t>> filters_;
  std::unique_ptr<RealLayer> real_layer_;
  std::vector<std::unique_ptr<Op>> ops_;
  std::vector<Step> steps_;
  std::vector<AlignedBytes> tensors_;
  AlignedBytes scratch_;
  size_t scratch_bytes_ = 0;
  DataType type_;
  Shape shape_;
  const char* scheme_name_ = "";
  double products_ = 0, setup_seconds_ = 0;
};

void Measure(const std::string& text, const char* only_scheme, int threads, bool marks) {
  Chain chain(text, threads);
  if (only_scheme && std::strcmp(only_scheme, chain.scheme_name()) != 0) return;
  std::printf("%-56s %-14s %11.0f products", text.c_str(), chain.scheme_name(), chain.products());
  for (int mark = 0; marks && mark < 3; ++mark) {
    getppid();
    if (mark < 2) chain.Run();
  }
  if (!marks) chain.PrintTime();
  std::printf("\n");
}

}  // namespace
}  // namespace bnnconv::testing

int main(int argc, char** argv) {
  using namespace bnnconv::testing;
  const char* isa = nullptr;
  RequireOk(bnnconv::ActiveIsa(&isa));
  bool every_kernel = false, marks = false;
  int threads = 1;
  for (const std::string& argument : std::vector<std::string>(argv + 1, argv + argc)) {
    context = argument;
    if (argument == "--every-kernel") {
      every_kernel = true;
    } else if (argument == "--marks") {
      marks = true;
    } else if (argument.rfind("--threads=", 0) == 0) {
      threads = std::stoi(argument.substr(argument.find('=') + 1));
    } else if (every_kernel) {
      for (const bnnconv::KernelName& name : bnnconv::AvailableKernels()) {
        if (std::strcmp(name.isa, isa) != 0) continue;
        Force(name);
        Measure(argument, name.scheme, threads, marks);
      }
    } else {
      Measure(argument, nullptr, threads, marks);
    }
  }
}
