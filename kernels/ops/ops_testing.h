// What the ops' tests and benchmark share.
#ifndef KERNELS_OPS_OPS_TESTING_H_
#define KERNELS_OPS_OPS_TESTING_H_

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <initializer_list>
#include <limits>
#include <map>
#include <memory>
#include <random>
#include <string>
#include <vector>

#include "kernels/ops/dispatch.h"
#include "kernels/ops/epilogue.h"
#include "kernels/ops/op.h"
#include "kernels/ops/thread_pool.h"

namespace bnnconv::testing {

inline std::string context;  // printed with a failure

template <class... Parts>
void Require(bool holds, const Parts&... message) {
  if (holds) return;
  std::fprintf(stderr, "FAILED %s: %s\n", context.c_str(), Status::Error(message...).message().c_str());
  std::exit(1);
}

inline void RequireOk(const Status& status) { Require(status.ok(), status.message()); }

inline void RequireError(const Status& status, const char* text) {
  Require(status.message().find(text) != std::string::npos, "expected '", text, "', got '", status.message(), "'");
}

inline void Force(const KernelName& name) {
  setenv("BNNCONV_ISA", name.isa, 1);
  setenv("BNNCONV_KERNEL", name.scheme, 1);
}

inline std::string Label(const KernelName& name) { return std::string(name.isa) + " " + name.scheme; }

inline std::map<std::string, int> cases_run;  // by label

inline void RequireEveryKernelRan(bool is_real) {
  for (const KernelName& name : AvailableKernels()) {
    if (name.is_real != is_real) continue;
    Require(cases_run[Label(name)] > 0, Label(name), " never ran");
    std::printf("%s: %d cases\n", Label(name).c_str(), cases_run[Label(name)]);
  }
}

template <class T>
Span<T> SpanOf(const std::vector<T>& values) {
  return {values.data(), values.size()};
}

// The same on every platform, which the standard distributions are not.
class Random {
 public:
  explicit Random(uint32_t seed) : engine_(seed) {}

  int32_t Word() { return static_cast<int32_t>(engine_()); }
  int Between(int min, int max) { return min + static_cast<int>(engine_() % (max - min + 1)); }
  bool OneIn(int n) { return Between(1, n) == 1; }
  float Real(float size) { return static_cast<float>(Between(-100000, 100000)) * size / 100000; }
  int Pick(std::initializer_list<int> choices) { return choices.begin()[engine_() % choices.size()]; }

  // Now and then one of the values that kernels get wrong.
  float AwkwardReal(float size) {
    using Limits = std::numeric_limits<float>;
    constexpr float kAwkward[] = {0, Limits::denorm_min(), Limits::infinity(), Limits::quiet_NaN(), 3e9F, 0.5F};
    return OneIn(200) ? kAwkward[Between(0, 5)] * (OneIn(2) ? -1.0F : 1.0F) : Real(size);
  }

  template <class T, class F>
  static std::vector<T> Fill(size_t count, F value) {
    std::vector<T> values(count);
    for (T& v : values) v = static_cast<T>(value());
    return values;
  }

 private:
  std::mt19937 engine_;
};

// A tensor of any type. Floats hold int8 exactly, and bits as 0 and 1.
struct Tensor {
  DataType type;
  int channels;
  std::vector<float> values;

  static Tensor OfRandom(DataType type, size_t rows, int channels, Random& random) {
    return {type, channels, Random::Fill<float>(rows * channels, [&] {
              if (type == DataType::kFloat32) return random.AwkwardReal(100);
              return static_cast<float>(type == DataType::kInt8 ? random.Between(-128, 127) : random.Between(0, 1));
            })};
  }

  int last_axis() const { return type == DataType::kBits ? (channels + 31) / 32 : channels; }

  std::vector<uint8_t> Stored(bool set_spare_bits) const {
    if (type == DataType::kInt8) {
      const std::vector<int8_t> narrow(values.begin(), values.end());
      return {narrow.begin(), narrow.end()};
    }
    const auto* first = reinterpret_cast<const uint8_t*>(values.data());
    if (type == DataType::kFloat32) return {first, first + 4 * values.size()};
    const size_t row_bits = 32 * last_axis();
    std::vector<uint8_t> bytes(values.size() / channels * row_bits / 8);
    for (size_t bit = 0; bit < 8 * bytes.size(); ++bit) {
      const auto c = static_cast<int>(bit % row_bits);
      bytes[bit / 8] |= (c < channels ? values[bit / row_bits * channels + c] != 0 : set_spare_bits) << bit % 8;
    }
    return bytes;
  }
};

// Bytes that end, or start, at a page which faults.
class Guarded {
 public:
  Guarded(const std::vector<uint8_t>& bytes, bool at_end) {
    const size_t page = sysconf(_SC_PAGESIZE), inner = (bytes.size() / page + 1) * page;
    size_ = inner + 2 * page;
    mapping_ = static_cast<uint8_t*>(mmap(nullptr, size_, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    Require(mprotect(mapping_ + page, inner, PROT_READ | PROT_WRITE) == 0, "cannot map memory");
    data_ = mapping_ + page + (at_end ? inner - bytes.size() : 0);
    std::copy(bytes.begin(), bytes.end(), data_);
  }
  ~Guarded() { munmap(mapping_, size_); }
  Guarded(const Guarded&) = delete;
  Guarded& operator=(const Guarded&) = delete;

  uint8_t* data() const { return data_; }

 private:
  uint8_t *mapping_, *data_;
  size_t size_;
};

struct NaiveAxis {
  NaiveAxis(int size, int kernel, int stride, int dilation, int pad_before, int pad_after, bool same)
      : before(pad_before) {
    const int span = (kernel - 1) * dilation + 1;
    outputs = same ? (size + stride - 1) / stride : (size + pad_before + pad_after - span) / stride + 1;
    if (same) before = std::max(0, (outputs - 1) * stride + span - size) / 2;
  }
  int before, outputs;
};

// Shapes leave out the last axis, which the tensors know.
struct Case {
  Shape input_shape, output_shape;
  Tensor input, expected;
  Tensor shortcut = {DataType::kInt8, 1, {}};
};

// With `in_place`, the output is the memory of the input if their sizes agree, and otherwise of the shortcut.
inline void RequireResult(Op& op, const Case& c, Random& random, bool in_place = false) {
  static ThreadPool pools[] = {ThreadPool(1), ThreadPool(2), ThreadPool(3), ThreadPool(4)};
  ThreadPool& pool = pools[random.Between(0, 3)];
  Shape input_shape = c.input_shape, expected_shape = c.output_shape, output_shape;
  input_shape.push_back(c.input.last_axis());
  expected_shape.push_back(c.expected.last_axis());
  RequireOk(op.Reshape(input_shape, pool.threads(), &output_shape));
  Require(output_shape == expected_shape, "wrong shape");

  const bool at_end = !random.OneIn(4);
  const std::vector<uint8_t> expected = c.expected.Stored(false);
  const Guarded input(c.input.Stored(true), at_end), shortcut(c.shortcut.Stored(false), at_end);
  const Guarded apart(std::vector<uint8_t>(expected.size(), 0xA5), at_end);
  const bool fits_input = in_place && c.input.Stored(true).size() == expected.size();
  const Guarded& output = fits_input ? input : in_place && !c.shortcut.values.empty() ? shortcut : apart;
  const Guarded scratch(std::vector<uint8_t>(op.scratch_bytes(), 0xD7), at_end);
  op.Run({input.data(), c.shortcut.values.empty() ? nullptr : shortcut.data(), output.data(), scratch.data()}, pool);

  if (c.expected.type != DataType::kFloat32) {
    const auto difference = std::mismatch(expected.begin(), expected.end(), output.data());
    Require(difference.first == expected.end(), "byte ", difference.first - expected.begin(), " is wrong on ",
            pool.threads(), " threads");
    return;
  }
  for (size_t i = 0; i < c.expected.values.size(); ++i) {
    const float want = c.expected.values[i], got = reinterpret_cast<const float*>(output.data())[i];
    Require(got == want || (std::isnan(got) && std::isnan(want)), "value ", i, " is ", got, ", not ", want);
  }
}

enum class EpilogueKind { kThreshold, kFloat, kFixed, kRounded };

// Random constants for sums of about `spread`, and docs/format.md's formulas for them, step by step.
class RandomEpilogue {
 public:
  RandomEpilogue(EpilogueKind kind, int channels, int spread, Random& random) : kind_(kind) {
    if (kind == EpilogueKind::kThreshold) {
      thresholds_ = Random::Fill<int32_t>(channels, [&] {
        return random.OneIn(8) ? random.Pick({INT32_MIN, -128, -127, -126, 127, 128, 32768, INT32_MAX})
                               : random.Between(-spread, spread);
      });
      params_.thresholds = SpanOf(thresholds_);
      return;
    }
    params_.has_shortcut = kind != EpilogueKind::kRounded && random.OneIn(2);
    if (random.OneIn(3)) params_.output_min = static_cast<float>(random.Between(-140, 0));
    if (random.OneIn(3)) params_.output_max = static_cast<float>(random.Between(0, 140));
    if (kind == EpilogueKind::kFixed) {
      params_.input_shift = random.OneIn(4) ? random.Between(0, 15) : std::max(0, 13 - std::ilogb(spread));
      params_.fraction_bits = random.OneIn(4) ? random.Between(0, 15) : 7;
      params_.fixed = fixed_.Fill(
          channels, random, [&] { return random.Between(-32767, 32767); },
          [&] { return random.Between(-32768, 32767) >> random.Between(0, 4); });
    } else {
      // Multiples of a half put values exactly between two integers.
      const bool halves = random.OneIn(3);
      const auto real = [&](float size) {
        return halves ? static_cast<float>(random.Between(-3, 3)) / 2 : random.Real(size);
      };
      params_.real = real_.Fill(
          channels, random, [&] { return real(100.0F / static_cast<float>(spread)); }, [&] { return real(50); });
    }
  }
  RandomEpilogue(const RandomEpilogue&) = delete;
  RandomEpilogue& operator=(const RandomEpilogue&) = delete;

  const EpilogueParams& params() const { return params_; }

  DataType output_type() const {
    if (kind_ == EpilogueKind::kThreshold) return DataType::kBits;
    return kind_ == EpilogueKind::kFloat ? DataType::kFloat32 : DataType::kInt8;
  }

  // Fills in a case's shortcut and its expected output.
  void Expect(const std::vector<float>& sums, int channels, Random& random, Case* c) const {
    c->shortcut = Tensor::OfRandom(output_type(), params_.has_shortcut ? sums.size() / channels : 0, channels, random);
    c->expected = {output_type(), channels, sums};
    for (size_t i = 0; i < sums.size(); ++i) {
      c->expected.values[i] = Apply(sums[i], i % channels, params_.has_shortcut ? c->shortcut.values[i] : 0);
    }
  }

 private:
  template <class T>
  struct Constants {
    template <class F, class G>
    AffineParams<T> Fill(int channels, Random& random, F any_multiplier, G any_offset) {
      multiplier = Random::Fill<T>(channels, any_multiplier);
      offset = Random::Fill<T>(channels, any_offset);
      low = Random::Fill<T>(random.OneIn(2) ? channels : 0, [&] { return random.Between(-300, 50); });
      high = low;
      for (T& value : high) value = static_cast<T>(value + random.Between(0, 400));
      return {SpanOf(multiplier), SpanOf(offset), SpanOf(low), SpanOf(high)};
    }
    float Bound(float v, size_t c) const { return low.empty() ? v : std::clamp<float>(v, low[c], high[c]); }

    std::vector<T> multiplier, offset, low, high;
  };

  float Apply(float sum, size_t c, float shortcut) const {
    if (kind_ == EpilogueKind::kThreshold) return static_cast<int>(sum) < thresholds_[c] ? 1 : 0;
    float v = 0;
    if (kind_ == EpilogueKind::kFixed) {
      const auto saturate = [](double x) { return std::clamp(x, -32768.0, 32767.0); };
      double exact = saturate(std::ldexp(sum, params_.input_shift));
      exact = saturate(std::floor(exact * fixed_.multiplier[c] / 32768 + 0.5) + fixed_.offset[c]);
      v = fixed_.Bound(static_cast<float>(std::floor(std::ldexp(exact, -params_.fraction_bits))), c);
    } else {
      v = real_.Bound(sum * real_.multiplier[c] + real_.offset[c], c);
    }
    v = std::clamp(kind_ == EpilogueKind::kRounded ? std::round(v) : v + shortcut, params_.output_min,
                   params_.output_max);
    return kind_ == EpilogueKind::kFloat ? v : std::clamp(v, -128.0F, 127.0F);
  }

  EpilogueKind kind_;
  EpilogueParams params_;
  std::vector<int32_t> thresholds_;
  Constants<float> real_;
  Constants<int16_t> fixed_;
};

}  // namespace bnnconv::testing

#endif  // KERNELS_OPS_OPS_TESTING_H_
