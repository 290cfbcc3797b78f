#include "kernels/ops/conv.h"

#include <optional>

#include "kernels/ops/conv/scheme.h"
#include "kernels/ops/selection.h"
#include "kernels/ops/work.h"

namespace bnnconv {
namespace {

constexpr double kCyclesPerValue = 0.4;  // to binarise an input or to finish an output

class Conv : public Op {
 public:
  Conv(const ConvParams& params, const Problem& problem, const Selection& selection)
      : selection_(selection),
        unshaped_(problem),
        input_type_(params.input_type),
        same_padding_(params.same_padding),
        filler_(*selection.isa, params.input_type, params.channels, params.pad_value),
        packed_filler_(*selection.isa, DataType::kBits, params.channels, params.pad_value),
        output_{ChannelMap(*selection.isa, params.outputs), params.output_type} {}

  Status Init(const ConvParams& params) {
    BNNCONV_RETURN_IF_ERROR(output_.epilogue.InitEpilogue(params.epilogue, params.output_type, params.saturate));
    if (params.pad_value == 0) BNNCONV_RETURN_IF_ERROR(output_.InitZeroPadding(*selection_.isa, unshaped_, params));
    if (!output_.narrow_padding && !output_.wide_padding)
      unshaped_.plain_thresholds = output_.epilogue.sum_thresholds();
    return {};
  }

  Status Reshape(const Shape& input, int threads, Shape* output) override {
    tiling_ = {};
    worker_bytes_ = scratch_bytes_ = 0;
    BNNCONV_RETURN_IF_ERROR(Resize(input, output));
    if (problem_.pixels() == 0) return {};

    const auto [scheme, plan] = Choose(selection_, kSchemes, problem_);
    BNNCONV_RETURN_IF_ERROR(CheckBytes("the packed weights", plan.packed_bytes));
    const double values = problem_.pixels() * (problem_.filter.channels() + problem_.filter.outputs);
    const int useful_threads = UsefulThreads(plan.cycles + kCyclesPerValue * values, threads);
    const Tiling tiling(problem_, plan.limits, useful_threads);
    is_shared_ = useful_threads > 1;
    layout_ = BandLayout(problem_, tiling.max_rows(), tiling.max_columns());
    BNNCONV_RETURN_IF_ERROR(CheckBytes("the input of one tile", layout_.bytes()));

    if (scheme != scheme_) {
      scheme_ = nullptr;
      convolver_.reset();
      convolver_ = scheme->create(*selection_.isa, problem_);
      scheme_ = scheme;
    }
    ScratchLayout scratch;
    convolver_->Reshape(problem_, layout_, scratch);
    scratch.Place(&band_, static_cast<int64_t>(layout_.bytes()));
    const int workers = is_shared_ ? threads : 1;
    // After the workers' own memory comes room for the input's bits, in case the output is written over it.
    input_pixels_ = CountRows(input);
    const int channels = problem_.filter.channels(), outputs = problem_.filter.outputs;
    const bool may_share =
        CanConvolveInPlace(output_.type, outputs) &&
        input_pixels_ * RowBytes(input_type_, channels) == CountRows(*output) * RowBytes(output_.type, outputs);
    const size_t packed_bytes =
        may_share ? RoundUp(input_pixels_ * RowBytes(DataType::kBits, channels), kScratchAlignment) : 0;
    BNNCONV_RETURN_IF_ERROR(
        CheckBytes("the scratch memory", static_cast<double>(scratch.bytes()) * workers + packed_bytes));
    worker_bytes_ = static_cast<size_t>(scratch.bytes());
    packed_.offset = worker_bytes_ * workers;
    scratch_bytes_ = packed_.offset + packed_bytes;
    tiling_ = tiling;
    return {};
  }

  size_t scratch_bytes() const override { return scratch_bytes_; }
  const char* scheme_name() const override { return scheme_ ? scheme_->name : ""; }

  void Run(const Buffers& buffers, ThreadPool& pool) const override {
    const bool is_in_place = buffers.input == buffers.output && tiling_.tasks() > 0;
    if (is_in_place) {
      ShareRows(pool, input_pixels_, kCyclesPerValue * problem_.filter.channels(),
                [&](int first, int end) { filler_.Pack(buffers.input, first, end, packed_.In(buffers.scratch)); });
    }
    const BandFiller& filler = is_in_place ? packed_filler_ : filler_;
    const void* input = is_in_place ? packed_.In(buffers.scratch) : buffers.input;
    const auto convolve = [&](int task, int worker) {
      const Tile tile = tiling_[task];
      void* scratch = static_cast<uint8_t*>(buffers.scratch) + worker * worker_bytes_;
      filler.Fill(problem_, layout_, tile, input, band_.In(scratch));
      convolver_->Convolve(tile, band_.In(scratch), scratch, TileWriter(output_, problem_, tile, buffers));
    };
    if (is_shared_) return pool.ParallelFor(tiling_.tasks(), convolve);
    for (int task = 0; task < tiling_.tasks(); ++task) convolve(task, 0);
  }

 private:
  Status Resize(const Shape& input, Shape* output) {
    problem_ = unshaped_;
    BNNCONV_RETURN_IF_ERROR(CheckShape("input", input, input_type_, problem_.filter.channels()));
    BNNCONV_RETURN_IF_ERROR(problem_.Resize(input, same_padding_, output));
    output->back() = StoredChannels(output_.type, problem_.filter.outputs);
    return CheckShape("output", *output, output_.type, problem_.filter.outputs);
  }

  Selection selection_;
  Problem unshaped_, problem_;
  DataType input_type_;
  bool same_padding_;
  BandFiller filler_, packed_filler_;
  OutputStage output_;

  const Scheme* scheme_ = nullptr;
  std::unique_ptr<Convolver> convolver_;
  Tiling tiling_;
  BandLayout layout_;
  ScratchArray<uint8_t> band_;
  ScratchArray<uint32_t> packed_;
  int input_pixels_ = 0;
  size_t worker_bytes_ = 0, scratch_bytes_ = 0;
  bool is_shared_ = false;
};

}  // namespace

// Only floats gain. A map reads its shortcut in whole blocks, which must not reach into another thread's output.
bool CanConvolveInPlace(DataType output_type, int outputs) {
  return micro::kMapsWorkInPlace && output_type == DataType::kFloat32 && outputs % 32 == 0;
}

Status CreateConv(const ConvParams& params, std::unique_ptr<Op>* op) {
  BNNCONV_RETURN_IF_ERROR(CheckRange("pad_value", params.pad_value, -1, 1));
  Problem problem;
  BNNCONV_RETURN_IF_ERROR(problem.Describe(params));
  Selection selection;
  BNNCONV_RETURN_IF_ERROR(Select(&selection));
  auto conv = std::make_unique<Conv>(params, problem, selection);
  BNNCONV_RETURN_IF_ERROR(conv->Init(params));
  *op = std::move(conv);
  return {};
}

}  // namespace bnnconv
