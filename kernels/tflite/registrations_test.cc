// Runs every op through its TfLiteRegistration, as a C++ program's interpreter would.
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>
#include <map>
#include <string>
#include <thread>
#include <vector>

#include "kernels/ops/ops_testing.h"
#include "kernels/tflite/allocations_testing.h"
#include "kernels/tflite/host_testing.h"

namespace bnnconv::testing {
namespace {

using Options = std::map<std::string, uint8_t>;

// A FlexBuffers map in which everything is one byte wide.
std::vector<uint8_t> Serialize(const Options& options) {
  constexpr uint8_t kUInt = 2 << 2, kMap = 9 << 2;
  std::vector<uint8_t> bytes;
  const auto point_to = [&](size_t position) { bytes.push_back(bytes.size() - position); };
  std::vector<size_t> names;
  for (const auto& [name, value] : options) {
    names.push_back(bytes.size());
    bytes.insert(bytes.end(), name.c_str(), name.c_str() + name.size() + 1);
  }
  bytes.push_back(options.size());
  const size_t keys = bytes.size();
  for (const size_t name : names) point_to(name);
  point_to(keys);
  bytes.push_back(1);
  bytes.push_back(options.size());
  const size_t values = bytes.size();
  for (const auto& [name, value] : options) bytes.push_back(value);
  bytes.insert(bytes.end(), options.size(), kUInt);
  point_to(values);
  bytes.push_back(kMap);
  bytes.push_back(1);
  return bytes;
}

// A tensor whose values repeat `pattern`.
struct Filled {
  TfLiteType type = kTfLiteNoType;
  Shape shape;
  std::vector<uint8_t> pattern;
};

template <class T>
Filled Of(TfLiteType type, const Shape& shape, const std::vector<T>& values) {
  const auto* first = reinterpret_cast<const uint8_t*>(values.data());
  return {type, shape, {first, first + sizeof(T) * values.size()}};
}

Filled Floats(const Shape& shape, float value) { return Of<float>(kTfLiteFloat32, shape, {value}); }
Filled Words(const Shape& shape, int32_t value) { return Of<int32_t>(kTfLiteInt32, shape, {value}); }
Filled Shorts(const Shape& shape, int16_t value) { return Of<int16_t>(kTfLiteInt16, shape, {value}); }
Filled Bytes(const Shape& shape, int8_t value) { return Of<int8_t>(kTfLiteInt8, shape, {value}); }

struct Node {
  const char* op;
  Options options;
  std::vector<Filled> inputs;
  Filled output;
};

// Each convolution has 3 * 3 * 64 = 576 products, and a quarter of its weights are -1, so the sums are +-288.
std::vector<Node> Nodes() {
  const Options conv = {{"version", 1}, {"channels", 64}, {"kernel_height", 3}, {"kernel_width", 3}};
  const Options lce_window = {{"padding", 1}, {"stride_height", 1}, {"stride_width", 1}};
  Options lce_conv = lce_window, lce_pool = lce_window;
  lce_conv.insert({{"channels_in", 64}, {"dilation_height_factor", 1}, {"dilation_width_factor", 1}});
  lce_conv.insert({"fused_activation_function", 0});
  lce_pool.insert({{"filter_height", 3}, {"filter_width", 3}});
  const Options plain = {{"version", 1}}, channels = {{"version", 1}, {"channels", 64}};
  const Options unfold = {{"version", 1}, {"channels", 3}, {"output_channels", 9}, {"kernel_width", 3}};
  const Options real = {
      {"version", 2}, {"channels", 3}, {"kernel_height", 3}, {"kernel_width", 3}, {"pool_stride_height", 2}};
  Options blur = {{"version", 2}, {"channels", 64}, {"pool_kernel_height", 2}, {"pool_kernel_width", 2}};
  blur.insert({{"kernel_height", 2}, {"kernel_width", 2}});
  Options ternary = {{"version", 2}, {"planes", 2}, {"weight_levels", 3}};
  ternary.insert(conv.begin(), conv.end());
  const Shape in = {1, 26, 26, 64}, in_bits = {1, 26, 26, 2}, out = {1, 24, 24, 64}, out_bits = {1, 24, 24, 2};
  const Filled filter = Words({64, 18}, 0xFF), half = Floats({64}, 0.5), one = Floats({64}, 1);
  const Filled fixed_half = Shorts({64}, 1 << 14), fixed_one = Shorts({64}, 1), absent;
  return {
      {"BConv2d", conv, {Floats(in, -3), filter, absent, half, one}, Floats(out, -143)},
      {"BConv2d", conv, {Words(in_bits, 0), filter, Words({64}, 289)}, Words(out_bits, -1)},
      {"BConv2dInt8Sat", conv, {Bytes(in, 5), filter, absent, fixed_half, fixed_one}, Bytes(out, 65)},
      {"BThreshold", plain, {Floats(in, 0.75), one, Words({2}, 0xF)}, Words(in_bits, ~0xF)},
      {"BMaxPool2d", conv, {Words(in_bits, 0x1234)}, Words(out_bits, 0x1234)},
      {"BReshape", channels, {Words(in_bits, 77), Of<int32_t>(kTfLiteInt32, {2}, {-1, 32})}, Words({1352, 1}, 77)},
      {"BUnfold", unfold, {Bytes({1, 26, 26, 3}, 7)}, Bytes({1, 26, 24, 9}, 7)},
      {"BUnpack", channels, {Words(in_bits, -1)}, Floats(in, -1)},
      {"BQuantize", plain, {Floats(in, 9), half, one}, Bytes(in, 5)},
      {"BDequantize", plain, {Bytes(in, 9), half, one}, Floats(in, 5.5)},
      {"BRescale", plain, {Bytes(in, 40), fixed_half, fixed_one}, Bytes(in, 21)},
      {"BRealConv2d",
       real,
       {Bytes({1, 40, 40, 3}, 2), Bytes({64, 27}, 3), half, Floats({64}, 1.5)},
       Bytes({1, 19, 38, 64}, 82)},
      {"BRealPool2d", blur, {Floats(in, -3), Floats({4, 64}, 0.5), one}, Floats(out, -5)},
      {"BMultiBitConv2d",
       ternary,
       {Words({1, 26, 26, 4}, 0), Words({64, 36}, 0xFF), absent, half, one},
       Floats(out, 577)},
      {"BMultiThreshold", {{"version", 2}}, {Floats(in, 0.75), Floats({3, 64}, 1)}, Words({1, 26, 26, 6}, -1)},
      {"LceBconv2d", lce_conv, {Words(in_bits, 0), Words({64, 3, 3, 2}, 0xFF), half, one}, Floats(out, 145)},
      {"LceQuantize", {}, {Floats(in, -2)}, Words(in_bits, -1)},
      {"LceDequantize", {}, {Words(in_bits, 0)}, Floats(in, 1)},
      {"LceBMaxPool2d", lce_pool, {Words(in_bits, 0x1234)}, Words(out_bits, 0x1234)},
  };
}

class PreparedNode {
 public:
  PreparedNode(const Node& node, int threads) : op_(node.op), host_(node.op, threads) {
    std::vector<int> inputs;
    for (const Filled& input : node.inputs) {
      const bool is_absent = input.type == kTfLiteNoType, is_constant = !inputs.empty();
      inputs.push_back(is_absent ? kTfLiteOptionalTensor
                                 : host_.AddTensor(input.type, input.shape, is_constant, input.pattern));
    }
    output_ = host_.AddTensor(node.output.type, {node.output.shape.back()}, false, {0xA5});
    expected_ = host_.AddTensor(node.output.type, node.output.shape, true, node.output.pattern);
    host_.Connect(inputs, output_, Serialize(node.options));
    Require(host_.Prepare(), host_.error());
  }

  void Check() {
    std::memset(host_.tensor(output_).data, 0xA5, host_.tensor(output_).bytes);
    const size_t before = allocations;
    Require(host_.Invoke(), host_.error());
    Require(allocations == before, op_, " allocated while it ran");
    Require(host_.data(output_) == host_.data(expected_), op_, " is wrong");
  }

  bool Invoke() { return host_.Invoke(); }

 private:
  const char* op_;
  Host host_;
  int output_, expected_;
};

void TestEveryOpOnEveryKernel() {
  const size_t before = allocations;
  const std::vector<Node> nodes = Nodes();
  Require(allocations > before, "allocations are not being counted");
  for (size_t i = 0; const char* op = bnnconv_op_name(i); ++i) {
    const auto is_op = [&](const Node& node) { return std::strcmp(node.op, op) == 0; };
    Require(std::any_of(nodes.begin(), nodes.end(), is_op), op, " has no test");
  }
  for (const KernelName& name : AvailableKernels()) {
    context = std::string(name.isa) + "/" + name.scheme;
    Force(name);
    for (const Node& node : nodes) {
      for (const int threads : {1, 3}) PreparedNode(node, threads).Check();
    }
  }
  Force({"", ""});
}

void TestSeveralInterpretersAtOnce() {
  context = "several interpreters";
  std::vector<std::thread> users;
  for (int threads = 1; threads <= 4; ++threads) {
    users.emplace_back([threads] {
      for (const Node& node : Nodes()) {
        PreparedNode prepared(node, threads);
        for (int run = 0; run < 3; ++run) prepared.Check();
      }
    });
  }
  for (std::thread& user : users) user.join();
}

void TestFork() {
  context = "fork";
  PreparedNode inherited(Nodes()[0], 3);
  inherited.Check();
  const pid_t child = fork();
  if (child == 0) {
    alarm(120);
    Require(inherited.Invoke(), "the first run, which starts new workers, failed");
    inherited.Check();
    PreparedNode(Nodes()[1], 2).Check();
    _exit(0);
  }
  inherited.Check();
  int status = -1;
  Require(waitpid(child, &status, 0) == child && status == 0, "the child failed");
}

}  // namespace
}  // namespace bnnconv::testing

// Forking is asked for, since QEMU cannot start a thread in the child of a process that has some.
int main(int argc, char** argv) {
  using namespace bnnconv::testing;
  TestEveryOpOnEveryKernel();
  TestSeveralInterpretersAtOnce();
  if (argc > 1 && std::strcmp(argv[1], "--fork") == 0) TestFork();
}
