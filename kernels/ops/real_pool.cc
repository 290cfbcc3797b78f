#include "kernels/ops/real_pool.h"

#include <algorithm>
#include <limits>
#include <vector>

#include "kernels/micro/real.h"
#include "kernels/ops/selection.h"
#include "kernels/ops/work.h"

namespace bnnconv {
namespace {

constexpr int kMaxTaps = kMaxPoolSide * kMaxPoolSide;
constexpr double kCyclesPerTap = 0.3;  // of one value

Status ToSmallAxes(const char* name, const Window& window, Axis* y, Axis* x) {
  Status status = window.ToAxes(y, x);
  for (const Axis* axis : {y, x}) {
    if (status.ok()) status = CheckRange("a size or stride", std::max(axis->kernel, axis->stride), 1, kMaxPoolSide);
    if (status.ok()) status = CheckRange("a padding", std::max(axis->pad_before, axis->pad_after), 0, axis->kernel - 1);
  }
  return status.ok() ? status : Status::Error("in the ", name, ", ", status.message());
}

// The filter reads pooled rows from a ring in scratch memory, and goes down a strip that is narrow enough for L1.
class RealPool : public Op {
 public:
  RealPool(const RealPoolParams& params, const micro::RealKernels& kernels) : params_(params), kernels_(kernels) {}

  Status Init() {
    const RealPoolParams& p = params_;
    BNNCONV_RETURN_IF_ERROR(CheckRange("channels", p.channels, micro::kWindowChannels, kMaxChannels));
    BNNCONV_RETURN_IF_ERROR(ToSmallAxes("pool", p.pool, &pool_y_, &pool_x_));
    BNNCONV_RETURN_IF_ERROR(ToSmallAxes("filter", p.window, &y_, &x_));
    const int taps = y_.kernel * x_.kernel;
    if (p.filter.empty()) {
      const bool is_plain = taps * y_.stride * x_.stride == 1 && p.offset.empty() && p.low.empty() && p.high.empty();
      return is_plain ? Status() : Status::Error("a window, an offset or a bound needs a filter");
    }
    BNNCONV_RETURN_IF_ERROR(CheckSize("filter", p.filter.size, int64_t{taps} * p.channels));
    BNNCONV_RETURN_IF_ERROR(CheckSize("offset", p.offset.size, p.channels));
    low_.assign(p.channels, -std::numeric_limits<float>::infinity());
    high_.assign(p.channels, std::numeric_limits<float>::infinity());
    if (p.low.empty() && p.high.empty()) return {};
    BNNCONV_RETURN_IF_ERROR(CheckSize("low", p.low.size, p.channels));
    BNNCONV_RETURN_IF_ERROR(CheckSize("high", p.high.size, p.channels));
    for (int c = 0; c < p.channels; ++c) {
      if (!(p.low[c] <= p.high[c])) return Status::Error("low is above high, or one is NaN, in channel ", c);
      low_[c] = p.low[c];
      high_[c] = p.high[c];
    }
    return {};
  }

  Status Reshape(const Shape& input, int threads, Shape* output) override {
    rows_ = 0;
    scratch_bytes_ = 0;
    BNNCONV_RETURN_IF_ERROR(CheckRange("the input's rank", input.size(), 4, 4));
    BNNCONV_RETURN_IF_ERROR(CheckShape("input", input, DataType::kFloat32, params_.channels));
    if (input[1] == 0 || input[2] == 0) return Status::Error("the input's height and width must not be 0");
    BNNCONV_RETURN_IF_ERROR(pool_y_.Resize("height", input[1], params_.pool.same_padding));
    BNNCONV_RETURN_IF_ERROR(pool_x_.Resize("width", input[2], params_.pool.same_padding));
    BNNCONV_RETURN_IF_ERROR(y_.Resize("height after pooling", pool_y_.output, params_.window.same_padding));
    BNNCONV_RETURN_IF_ERROR(x_.Resize("width after pooling", pool_x_.output, params_.window.same_padding));
    *output = {input[0], y_.output, x_.output, params_.channels};
    BNNCONV_RETURN_IF_ERROR(CheckShape("output", *output, DataType::kFloat32, params_.channels));

    constexpr int kStripValues = 1024, kNarrowest = 4;
    const int widest = std::max(kNarrowest, kStripValues / params_.channels / (pool_x_.stride * x_.stride));
    strip_ = std::min(widest, x_.output);
    const int64_t ring_row = int64_t{(strip_ - 1) * x_.stride + x_.kernel} * params_.channels;
    const int64_t ring = params_.filter.empty() ? 0 : RoundUp(y_.kernel * ring_row * 4, int64_t{kScratchAlignment});
    BNNCONV_RETURN_IF_ERROR(CheckBytes("the scratch memory", static_cast<double>(ring) * threads));
    ring_row_ = static_cast<size_t>(ring_row);
    ring_bytes_ = static_cast<size_t>(ring);
    scratch_bytes_ = ring_bytes_ * threads;
    rows_ = input[0] * y_.output;
    return {};
  }

  size_t scratch_bytes() const override { return scratch_bytes_; }

  void Run(const Buffers& buffers, ThreadPool& pool) const override {
    const size_t channels = params_.channels, image_values = channels * pool_y_.input * pool_x_.input;
    const int taps = pool_y_.kernel * pool_x_.kernel * y_.stride * x_.stride + y_.kernel * x_.kernel;
    const double cycles_per_row = kCyclesPerTap * taps * x_.output * params_.channels;
    ShareRowsByWorker(pool, rows_, cycles_per_row, [&](int first, int end, int worker) {
      float* ring = static_cast<float*>(buffers.scratch) + worker * ring_bytes_ / 4;
      for (int count = 0; first < end; first += count) {
        const int top = first % y_.output;
        count = std::min(end - first, y_.output - top);
        const float* image = static_cast<const float*>(buffers.input) + first / y_.output * image_values;
        float* output = static_cast<float*>(buffers.output) + channels * first * x_.output;
        if (params_.filter.empty()) {
          for (int i = 0; i < count; ++i) PoolRow(image, top + i, 0, x_.output, output + channels * i * x_.output);
          continue;
        }
        for (int left = 0; left < x_.output; left += strip_)
          FilterStrip(image, top, count, left, ring, output + channels * left);
      }
    });
  }

 private:
  // A tap in the pool's padding moves to the edge of the image, which changes no maximum.
  void PoolRow(const float* image, int row, int column, int end, float* output) const {
    const size_t channels = params_.channels;
    const float* taps[kMaxTaps];
    for (int count = 0; column < end; column += count, output += count * channels) {
      const int64_t top = pool_y_.Start(row), left = pool_x_.Start(column),
                    room = pool_x_.input - pool_x_.kernel - left;
      count = left < 0 || room < 0 ? 1 : static_cast<int>(std::min<int64_t>(room / pool_x_.stride + 1, end - column));
      for (int i = 0; i < pool_y_.kernel; ++i) {
        const int64_t start = std::clamp<int64_t>(top + i, 0, pool_y_.input - 1) * pool_x_.input;
        for (int j = 0; j < pool_x_.kernel; ++j) {
          const auto pixel = static_cast<size_t>(start + std::clamp<int64_t>(left + j, 0, pool_x_.input - 1));
          taps[i * pool_x_.kernel + j] = image + pixel * channels;
        }
      }
      kernels_.pool({taps, pool_y_.kernel * pool_x_.kernel, pool_x_.stride * channels, count, channels, output});
    }
  }

  void FilterStrip(const float* image, int top, int rows, int left, float* ring, float* output) const {
    const size_t channels = params_.channels;
    const int columns = std::min(strip_, x_.output - left), places = (columns - 1) * x_.stride + x_.kernel;
    const Inside inside(x_.Start(left), 1, places, x_.input);
    const auto first = static_cast<int>(x_.Start(left) + inside.first);
    const float* taps[kMaxTaps];
    for (int row = 0; row < rows; ++row, output += x_.output * channels) {
      for (int i = 0; i < y_.kernel; ++i) {
        float* line = ring + (row * y_.stride + i) % y_.kernel * ring_row_;
        for (int j = 0; j < x_.kernel; ++j) taps[i * x_.kernel + j] = line + j * channels;
        if (row > 0 && i < y_.kernel - y_.stride) continue;  // the row above has pooled it
        const auto source = static_cast<int>(y_.Start(top + row) + i);
        const int count = source >= 0 && source < y_.input ? inside.end - inside.first : 0;
        std::fill(line, line + inside.first * channels, 0.0F);
        PoolRow(image, source, first, first + count, line + inside.first * channels);
        std::fill(line + (inside.first + count) * channels, line + places * channels, 0.0F);
      }
      kernels_.filter({taps, y_.kernel * x_.kernel, x_.stride * channels, columns, channels, output},
                      {params_.filter.data, params_.offset.data, low_.data(), high_.data()});
    }
  }

  RealPoolParams params_;
  const micro::RealKernels& kernels_;
  Axis pool_y_, pool_x_, y_, x_;
  std::vector<float> low_, high_;

  int rows_ = 0, strip_ = 0;  // of the output, in all images; its columns in a strip
  size_t ring_row_ = 0, ring_bytes_ = 0, scratch_bytes_ = 0;
};

}  // namespace

Status CreateRealPool(const RealPoolParams& params, std::unique_ptr<Op>* op) {
  Selection selection;
  BNNCONV_RETURN_IF_ERROR(Select(&selection));
  auto pool = std::make_unique<RealPool>(params, selection.isa->real());
  BNNCONV_RETURN_IF_ERROR(pool->Init());
  *op = std::move(pool);
  return {};
}

}  // namespace bnnconv
