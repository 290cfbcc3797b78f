// Any node is refused with a message, or prepares in fair memory, runs without allocating, and survives a resize.
//
// The input is: op, threads, kernel, axis and size of the resize, number of inputs; each input and then the output;
// the options. tests/runtime/test_sanitizers.py writes valid nodes in this form to start from.
#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <vector>

#include "kernels/ops/dispatch.h"
#include "kernels/tflite/allocations_testing.h"
#include "kernels/tflite/host_testing.h"
#include "kernels/tflite/layers.h"

namespace bnnconv {
namespace {

constexpr uint64_t kMaxWork = 1 << 26;  // output bytes times weight bytes; more is valid, but slows the search

// Gives zeros once the bytes run out.
class Stream {
 public:
  explicit Stream(Span<uint8_t> bytes) : next_(bytes.data), end_(bytes.data + bytes.size) {}

  std::vector<uint8_t> Bytes(size_t count) {
    const uint8_t* first = next_;
    next_ += std::min<size_t>(count, end_ - next_);
    return {first, next_};
  }

  template <class T = uint8_t>
  T Next() {
    std::vector<uint8_t> bytes = Bytes(sizeof(T));
    bytes.resize(sizeof(T));
    T value;
    std::memcpy(&value, bytes.data(), sizeof(T));
    return value;
  }

 private:
  const uint8_t* next_;
  const uint8_t* end_;
};

// Type (0 if absent), whether it is constant, rank, sizes, scale, zero point, pattern length, pattern.
int AddTensor(Stream& stream, Host& host) {
  const auto type = static_cast<TfLiteType>(stream.Next());
  if (type == kTfLiteNoType) return kTfLiteOptionalTensor;
  const bool is_constant = stream.Next() != 0;
  Shape shape(stream.Next() % (kMaxRank + 2));
  for (int& size : shape) size = stream.Next<int32_t>();
  const auto scale = stream.Next<float>();
  const auto zero_point = stream.Next<int32_t>();
  const int index = host.AddTensor(type, shape, is_constant, stream.Bytes(stream.Next()));
  host.tensor(index).scale = scale;
  host.tensor(index).zero_point = zero_point;
  return index;
}

void ChooseKernel(size_t choice) {
  static const std::vector<KernelName> kernels = AvailableKernels();
  setenv("BNNCONV_ISA", kernels[choice % kernels.size()].isa, 1);
  setenv("BNNCONV_KERNEL", kernels[choice % kernels.size()].scheme, 1);
}

void Run(Host& host) {
  const size_t before = testing::allocations;
  if (host.Invoke() && testing::allocations != before) std::abort();
}

// Some ops keep a repacked copy of their input, which may be gigabytes by its shape.
double FairAllocation(Host& host, const std::vector<int>& inputs) {
  constexpr double kForAnyInput = 512 << 20, kPerValue = 16;
  if (inputs.empty() || inputs[0] == kTfLiteOptionalTensor) return kForAnyInput;
  double values = 1;
  for (const int size : ShapeOf(host.tensor(inputs[0]))) values *= std::max(size, 0);
  return kForAnyInput + kPerValue * values;
}

bool PrepareAndRun(Host& host, const std::vector<int>& inputs, int output) {
  testing::largest_allocation = 0;
  const bool is_prepared = host.Prepare();
  if (static_cast<double>(testing::largest_allocation) > FairAllocation(host, inputs)) std::abort();
  if (!is_prepared) {
    if (host.error().empty()) std::abort();
    return false;
  }
  const bool has_weights = inputs.size() > 1 && inputs[1] != kTfLiteOptionalTensor;
  if (uint64_t{host.tensor(output).bytes} * (has_weights ? host.tensor(inputs[1]).bytes : 1) <= kMaxWork) Run(host);
  return true;
}

void Fuzz(Stream stream) {
  const char* op = kLayerKinds[stream.Next() % std::size(kLayerKinds)].name;
  Host host(op, 1 + stream.Next() % 3);
  ChooseKernel(stream.Next());
  const size_t resized_axis = stream.Next();
  const int new_size = stream.Next();
  std::vector<int> inputs(stream.Next() % 10);
  for (int& input : inputs) input = AddTensor(stream, host);
  const int output = AddTensor(stream, host);
  host.Connect(inputs, output, stream.Bytes(SIZE_MAX));
  if (!PrepareAndRun(host, inputs, output)) return;

  Shape shape = ShapeOf(host.tensor(inputs[0]));
  shape[resized_axis % shape.size()] = new_size;
  host.Resize(inputs[0], shape);
  PrepareAndRun(host, inputs, output);
}

}  // namespace
}  // namespace bnnconv

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  bnnconv::Fuzz(bnnconv::Stream({data, size}));
  return 0;
}
