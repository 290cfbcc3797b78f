#include "kernels/ops/real_conv.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "kernels/ops/real/finisher.h"
#include "kernels/ops/real/scheme.h"
#include "kernels/ops/work.h"

namespace bnnconv {
namespace {

Status CheckPool(const Axis& pool) {
  BNNCONV_RETURN_IF_ERROR(CheckRange("the pool's size", pool.kernel, 1, kMaxRealPool));
  BNNCONV_RETURN_IF_ERROR(CheckRange("the pool's stride", pool.stride, 1, kMaxRealPool));
  return CheckRange("the pool's padding", std::max(pool.pad_before, pool.pad_after), 0, pool.kernel - 1);
}

double Reach(const Axis& axis, const Axis& pool) {
  return static_cast<double>(
      std::max<int64_t>((pool.kernel - 1) * axis.stride + axis.span(), pool.stride * axis.stride));
}

// Fills in all of a problem that does not depend on the input's shape.
Status Describe(const RealConvParams& params, RealProblem* problem) {
  if (params.input_type == DataType::kBits) return Status::Error("the input must be float32 or int8");
  BNNCONV_RETURN_IF_ERROR(CheckGroups(params.channels, params.outputs, params.groups));
  RealProblem& p = *problem;
  p.input_type = params.input_type;
  p.channels = params.channels;
  p.outputs = params.outputs;
  p.groups = params.groups;
  p.pad_value = params.pad_value;
  const bool fits_int8 = p.pad_value == std::clamp<float>(std::floor(p.pad_value), INT8_MIN, INT8_MAX);
  if (p.input_type == DataType::kInt8 ? !fits_int8 : !std::isfinite(p.pad_value)) {
    return Status::Error("pad_value must be a finite value of the input's type");
  }

  BNNCONV_RETURN_IF_ERROR(params.window.ToAxes(&p.y, &p.x));
  const Status pool = params.pool.ToAxes(&p.pool_y, &p.pool_x);
  if (!pool.ok()) return Status::Error("in the pool, ", pool.message());
  BNNCONV_RETURN_IF_ERROR(CheckPool(p.pool_y));
  BNNCONV_RETURN_IF_ERROR(CheckPool(p.pool_x));
  if (Reach(p.y, p.pool_y) * Reach(p.x, p.pool_x) * p.channels > kMaxRealReach) {
    return Status::Error("one output pixel spans more than ", kMaxRealReach, " values of the input");
  }

  BNNCONV_RETURN_IF_ERROR(CheckRange("the number of weights of one output", p.depth(), 1, kMaxRealDepth));
  p.float_filter = params.float_filter;
  p.int8_filter = params.int8_filter;
  if (p.float_filter.empty() == p.int8_filter.empty()) return Status::Error("filter must be present, and of one type");
  return CheckSize("filter", p.float_filter.size + p.int8_filter.size, int64_t{p.outputs} * p.depth());
}

class RealConv : public Op {
 public:
  RealConv(const RealConvParams& params, const RealProblem& problem, const Selection& selection)
      : selection_(selection),
        unshaped_(problem),
        same_padding_(params.window.same_padding),
        same_pooling_(params.pool.same_padding),
        finisher_(selection.isa->real(), params.output_type) {}

  Status Init(const RealConvParams& params) {
    BNNCONV_RETURN_IF_ERROR(finisher_.Init(params));
    unshaped_.has_ties = HasTies(params, unshaped_);
    return {};
  }

  Status Reshape(const Shape& input, int threads, Shape* output) override {
    layout_ = {};
    convolver_.reset();
    worker_bytes_ = scratch_bytes_ = 0;
    BNNCONV_RETURN_IF_ERROR(Resize(input, output));
    if (CountRows(*output) == 0) return {};

    const auto [scheme, plan] = Choose(selection_, kRealSchemes, problem_);
    BNNCONV_RETURN_IF_ERROR(CheckBytes("the packed weights", plan.packed_bytes));
    ScratchLayout scratch;
    scheme_ = scheme;
    convolver_ = scheme->create(selection_.isa->real(), problem_, plan.layout, scratch);
    finisher_.Reshape(problem_, plan.layout, scratch);
    scratch.Place(&sums_, plan.layout.sums_bytes());
    is_shared_ = UsefulThreads(plan.cycles, threads) > 1;
    const int workers = is_shared_ ? threads : 1;
    BNNCONV_RETURN_IF_ERROR(CheckBytes("the scratch memory", static_cast<double>(scratch.bytes()) * workers));
    worker_bytes_ = static_cast<size_t>(scratch.bytes());
    scratch_bytes_ = worker_bytes_ * workers;
    layout_ = plan.layout;
    return {};
  }

  size_t scratch_bytes() const override { return scratch_bytes_; }
  const char* scheme_name() const override { return convolver_ ? scheme_->name : ""; }

  void Run(const Buffers& buffers, ThreadPool& pool) const override {
    const auto convolve = [&](int task, int worker) {
      const RealTile tile = layout_.Tile(problem_, task);
      void* scratch = static_cast<uint8_t*>(buffers.scratch) + worker * worker_bytes_;
      uint8_t* sums = sums_.In(scratch);
      uint8_t* computed = sums + tile.rows_above * layout_.row_stride + layout_.leading_lanes * micro::kWordBytes;
      convolver_->Fill(tile, buffers.input, scratch);
      for (int output = 0; output < problem_.outputs; output += layout_.block_outputs) {
        const int end = std::min(output + layout_.block_outputs, problem_.outputs);
        convolver_->Convolve(tile, output, end, scratch, computed);
        finisher_.Finish(tile, output, end, sums, scratch, buffers.output);
      }
    };
    if (is_shared_) return pool.ParallelFor(layout_.tasks, convolve);
    for (int task = 0; task < layout_.tasks; ++task) convolve(task, 0);
  }

 private:
  Status Resize(const Shape& input, Shape* output) {
    RealProblem& p = problem_ = unshaped_;
    BNNCONV_RETURN_IF_ERROR(CheckRange("the input's rank", input.size(), 4, 4));
    BNNCONV_RETURN_IF_ERROR(CheckShape("input", input, p.input_type, p.channels));
    p.batch = input[0];
    BNNCONV_RETURN_IF_ERROR(p.y.Resize("height", input[1], same_padding_));
    BNNCONV_RETURN_IF_ERROR(p.x.Resize("width", input[2], same_padding_));
    if (p.y.output > 0 && p.x.output > 0) {
      BNNCONV_RETURN_IF_ERROR(p.pool_y.Resize("height before pooling", p.y.output, same_pooling_));
      BNNCONV_RETURN_IF_ERROR(p.pool_x.Resize("width before pooling", p.x.output, same_pooling_));
    } else {
      return Status::Error("the input's height and width must not be 0");
    }
    const int channels = PlaneBits(p.outputs, finisher_.output_planes());
    *output = {p.batch, p.pool_y.output, p.pool_x.output, StoredChannels(finisher_.type(), channels)};
    // Lanes lie along the width, so one column is taken as one row. Tensors and weights read the same either way.
    if (p.x.input == 1 && p.x.kernel == 1 && p.x.output == 1 && p.pool_x.output == 1) {
      std::swap(p.y, p.x);
      std::swap(p.pool_y, p.pool_x);
    }
    return CheckShape("output", *output, finisher_.type(), channels);
  }

  Selection selection_;
  RealProblem unshaped_, problem_;
  bool same_padding_, same_pooling_;
  Finisher finisher_;

  const RealScheme* scheme_ = nullptr;
  std::unique_ptr<RealConvolver> convolver_;
  RealLayout layout_;
  ScratchArray<uint8_t> sums_;
  size_t worker_bytes_ = 0, scratch_bytes_ = 0;
  bool is_shared_ = false;
};

}  // namespace

Status CreateRealConv(const RealConvParams& params, std::unique_ptr<Op>* op) {
  RealProblem problem;
  BNNCONV_RETURN_IF_ERROR(Describe(params, &problem));
  Selection selection;
  BNNCONV_RETURN_IF_ERROR(Select(&selection));
  auto conv = std::make_unique<RealConv>(params, problem, selection);
  BNNCONV_RETURN_IF_ERROR(conv->Init(params));
  *op = std::move(conv);
  return {};
}

}  // namespace bnnconv
