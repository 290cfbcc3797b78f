#include "kernels/ops/multi_bit_conv.h"

#include <algorithm>
#include <deque>
#include <vector>

#include "kernels/ops/conv/scheme.h"
#include "kernels/ops/conv/terms.h"
#include "kernels/ops/conv/totals.h"
#include "kernels/ops/selection.h"
#include "kernels/ops/work.h"

namespace bnnconv {
namespace {

constexpr double kCyclesPerValue = 0.4;  // to add a sum to its total, or to finish an output
constexpr double kCyclesPerWord = 3;     // to extract a sign

// What a term's input sign is where the image is padded: +1, -1, or 0 if those taps are left out.
int PaddingOf(Sign sign, int planes, int pad_value) {
  if ((planes + pad_value) % 2 != 0) return 0;
  uint32_t bits[kMaxPlanes] = {}, bit = 0;
  std::fill_n(bits, (planes - pad_value) / 2, 1);
  ExtractSigns(sign, bits, planes, 1, 1, &bit);
  return bit ? -1 : 1;
}

// One term: a binary convolution whose sums go to the totals.
struct Part {
  Part(const micro::Isa& isa, const MultiBitConvParams& params, const Problem& whole, const Term& term, bool is_ternary)
      : term(term),
        padding(PaddingOf(term.input, params.planes, params.pad_value)),
        weights(static_cast<size_t>(params.outputs) * whole.filter.row_words),
        added(is_ternary ? weights.size() : 0),
        problem(whole),
        filler(isa, DataType::kBits, params.channels, padding),
        stage{ChannelMap(isa, params.outputs), DataType::kBits} {
    const int planes = params.weight_levels > 2 ? 2 : 1;
    ExtractSigns(term.weights, whole.filter.words, planes, whole.filter.row_words, params.outputs, weights.data());
    problem.filter.words = weights.data();
    if (is_ternary) {
      ExtractSigns(Sign::kSecond, whole.filter.words, planes, whole.filter.row_words, params.outputs, added.data());
      problem.filter.added = added.data();
    }
    problem.pads_with_set_bits = padding < 0;
  }

  Term term;
  int padding;
  std::vector<uint32_t> weights, added;
  Problem problem;
  BandFiller filler;
  OutputStage stage;  // only for its zero padding
  std::unique_ptr<Convolver> convolver;
  ScratchArray<uint32_t> signs;  // of the whole input; terms that follow each other may share them
};

struct Method {
  const Scheme* scheme = nullptr;
  Plan plan = {};
  bool is_ternary = false;  // the scheme takes ternary weights whole, which halves the terms
};

class MultiBitConv : public Op {
 public:
  MultiBitConv(const MultiBitConvParams& params, const Problem& problem, const Selection& selection)
      : params_(params),
        selection_(selection),
        unshaped_(problem),
        is_wide_(int64_t{params.planes} * (params.weight_levels - 1) * problem.filter.depth() >= INT16_MAX) {}

  Status Init() {
    const Span<int32_t> thresholds = params_.epilogue.thresholds;
    const size_t outputs = params_.outputs;
    if (params_.output_planes > 1 || !thresholds.empty()) {
      BNNCONV_RETURN_IF_ERROR(
          CheckSize("thresholds", thresholds.size, int64_t{params_.output_planes} * params_.outputs));
    }
    for (int plane = 0; plane < params_.output_planes; ++plane) {
      EpilogueParams epilogue = params_.epilogue;
      if (!thresholds.empty()) epilogue.thresholds = {thresholds.data + plane * outputs, outputs};
      ChannelMap& map = epilogues_.emplace_back(*selection_.isa, params_.outputs);
      BNNCONV_RETURN_IF_ERROR(map.InitEpilogue(epilogue, params_.output_type, /*saturate=*/false));
    }
    return {};
  }

  Status Reshape(const Shape& input, int threads, Shape* output) override {
    tiling_ = {};
    scratch_bytes_ = 0;
    input_pixels_ = 0;
    problem_ = unshaped_;
    BNNCONV_RETURN_IF_ERROR(CheckShape("input", input, DataType::kBits, PlaneBits(params_.channels, params_.planes)));
    BNNCONV_RETURN_IF_ERROR(problem_.Resize(input, params_.same_padding, output));
    const bool is_packed = params_.output_type == DataType::kBits;
    const int output_channels = is_packed ? PlaneBits(params_.outputs, params_.output_planes) : params_.outputs;
    output->back() = StoredChannels(params_.output_type, output_channels);
    BNNCONV_RETURN_IF_ERROR(CheckShape("output", *output, params_.output_type, output_channels));
    if (problem_.pixels() == 0) return {};

    const Method method = ChooseMethod();
    const Plan& plan = method.plan;
    const auto terms = static_cast<double>(TermsOf(method).terms.size());
    BNNCONV_RETURN_IF_ERROR(CheckBytes("the packed weights", terms * plan.packed_bytes));
    const int useful_threads = UsefulThreads(Cycles(method), threads);
    const Tiling tiling(problem_, plan.limits, useful_threads);
    is_shared_ = useful_threads > 1;
    layout_ = BandLayout(problem_, tiling.max_rows(), tiling.max_columns());
    BNNCONV_RETURN_IF_ERROR(CheckBytes("the input of one tile", layout_.bytes()));
    if (method.scheme != method_.scheme || method.is_ternary != method_.is_ternary)
      BNNCONV_RETURN_IF_ERROR(Split(method));
    BNNCONV_RETURN_IF_ERROR(PlaceScratch(CountRows(input), is_shared_ ? threads : 1));
    input_pixels_ = CountRows(input);
    tiling_ = tiling;
    return {};
  }

  size_t scratch_bytes() const override { return scratch_bytes_; }
  const char* scheme_name() const override { return method_.scheme ? method_.scheme->name : ""; }

  void Run(const Buffers& buffers, ThreadPool& pool) const override {
    const size_t words = WordsFor(params_.channels);
    ShareRows(pool, input_pixels_, kCyclesPerWord * static_cast<double>(words * parts_.size()),
              [&](int first, int end) {
                const uint32_t* from = static_cast<const uint32_t*>(buffers.input) + first * words * params_.planes;
                for (size_t i = 0; i < parts_.size(); ++i) {
                  if (SharesSigns(i)) continue;
                  uint32_t* to = parts_[i].signs.In(buffers.scratch) + first * words;
                  ExtractSigns(parts_[i].term.input, from, params_.planes, words, end - first, to);
                }
              });
    const auto convolve = [&](int task, int worker) { Convolve(tiling_[task], buffers, worker); };
    if (is_shared_) return pool.ParallelFor(tiling_.tasks(), convolve);
    for (int task = 0; task < tiling_.tasks(); ++task) convolve(task, 0);
  }

 private:
  bool SharesSigns(size_t part) const { return part > 0 && parts_[part].term.input == parts_[part - 1].term.input; }

  Terms TermsOf(const Method& method) const {
    return {params_.planes, params_.weight_levels, params_.groups, method.is_ternary};
  }

  double Cycles(const Method& method) const {
    const double term = method.plan.cycles + kCyclesPerValue * problem_.pixels() * params_.outputs;
    return term * static_cast<double>(TermsOf(method).terms.size());
  }

  Method ChooseMethod() const {
    const auto [scheme, plan] = Choose(selection_, kSchemes, problem_);
    const Method split = {scheme, plan};
    if (params_.weight_levels != 3 || !kChannelTableScheme.is_offered(*selection_.isa)) return split;
    Problem ternary = problem_;
    ternary.filter.added = ternary.filter.words;  // a plan reads no weights
    const std::optional<Plan> tables = kChannelTableScheme.plan(*selection_.isa, ternary);
    if (!tables) return split;
    const Method whole = {&kChannelTableScheme, *tables, true};
    if (scheme == selection_.preferred) return scheme == whole.scheme ? whole : split;
    return Cycles(whole) < Cycles(split) ? whole : split;
  }

  Status Split(const Method& method) {
    method_ = {};
    parts_.clear();
    const Terms terms = TermsOf(method);
    for (const Term& term : terms.terms) {
      Part& part = parts_.emplace_back(*selection_.isa, params_, problem_, term, method.is_ternary);
      if (part.padding == 0)
        BNNCONV_RETURN_IF_ERROR(part.stage.InitZeroPadding(*selection_.isa, part.problem, params_));
      part.convolver = method.scheme->create(*selection_.isa, part.problem);
    }
    const Filter& products = parts_.back().problem.filter;
    missing_.assign(terms.is_karatsuba ? RoundUp(products.outputs, 32) : 0, 0);
    for (int output = 0; terms.is_karatsuba && output < products.outputs; ++output) {
      for (int tap = 0; tap < products.taps; ++tap) missing_[output] += products.Sum(output, tap);
    }
    method_ = method;
    return {};
  }

  // Each worker has its own memory, in which the terms take turns. After those come the input's signs.
  Status PlaceScratch(int input_pixels, int workers) {
    ScratchLayout scratch;
    for (Part& part : parts_) {
      part.problem.batch = problem_.batch;
      part.problem.y = problem_.y;
      part.problem.x = problem_.x;
      ScratchLayout own;
      part.convolver->Reshape(part.problem, layout_, own);
      if (own.bytes() > scratch.bytes()) scratch = own;
    }
    const int64_t tile_pixels = int64_t{layout_.tile_rows} * layout_.tile_columns;
    scratch.Place(&band_, static_cast<int64_t>(layout_.bytes()));
    scratch.Place(&totals_, tile_pixels * RoundUp(params_.outputs, 32) * (is_wide_ ? 4 : 2));
    scratch.Place(&counts_, missing_.empty() ? 0 : static_cast<int64_t>(layout_.bytes()) / layout_.pixel_bytes);
    const int64_t sign_bytes = RoundUp(int64_t{input_pixels} * layout_.pixel_bytes, int64_t{kScratchAlignment});
    const double bytes = static_cast<double>(scratch.bytes()) * workers + static_cast<double>(sign_bytes) * kMaxPlanes;
    BNNCONV_RETURN_IF_ERROR(CheckBytes("the scratch memory", bytes));
    worker_bytes_ = static_cast<size_t>(scratch.bytes());
    scratch_bytes_ = worker_bytes_ * workers;
    for (size_t i = 0; i < parts_.size(); ++i) {
      if (!SharesSigns(i)) scratch_bytes_ += static_cast<size_t>(sign_bytes);
      parts_[i].signs.offset = scratch_bytes_ - static_cast<size_t>(sign_bytes);
    }
    return {};
  }

  void Convolve(const Tile& tile, const Buffers& buffers, int worker) const {
    void* scratch = static_cast<uint8_t*>(buffers.scratch) + worker * worker_bytes_;
    const auto stride = static_cast<size_t>(RoundUp(tile.end_output - tile.first_output, 32));
    Totals totals = {totals_.In(scratch), stride, is_wide_, tile.first_output, 0, true};
    for (size_t i = 0; i < parts_.size(); ++i) {
      const Part& part = parts_[i];
      if (!SharesSigns(i))
        part.filler.Fill(part.problem, layout_, tile, part.signs.In(buffers.scratch), band_.In(scratch));
      totals.factor = part.term.factor;
      totals.is_first = i == 0;
      part.convolver->Convolve(tile, band_.In(scratch), scratch,
                               TileWriter(part.stage, part.problem, tile, buffers, &totals));
    }
    if (!missing_.empty())
      is_wide_ ? AddMissing<uint32_t>(tile, totals, scratch) : AddMissing<uint16_t>(tile, totals, scratch);
    Finish(tile, totals, buffers);
  }

  // Adds the sum of `z + z' - 1` over each window. The band still holds the input's signs `z`.
  template <class Total>
  void AddMissing(const Tile& tile, const Totals& totals, void* scratch) const {
    const auto* band = reinterpret_cast<const uint32_t*>(band_.In(scratch));
    int32_t* const counts = counts_.In(scratch);
    const int words = layout_.pixel_bytes / 4, pitch = static_cast<int>(layout_.pitch / layout_.pixel_bytes);
    const auto rows = static_cast<int>(layout_.y.Places(tile.rows)),
               columns = static_cast<int>(layout_.x.Places(tile.columns));
    for (int row = 0; row < rows; ++row) {
      for (int place = row * pitch; place < row * pitch + columns; ++place) {
        counts[place] = 0;
        for (int word = 0; word < words; ++word) counts[place] += CountSetBits(band[place * words + word]);
      }
    }
    const BandAxis &y = layout_.y, &x = layout_.x;
    Total* __restrict to = static_cast<Total*>(totals.data);
    const int32_t* __restrict missing = missing_.data() + tile.first_output;
    for (int row = 0; row < tile.rows; ++row) {
      for (int column = 0; column < tile.columns; ++column, to += totals.stride) {
        const int32_t* window = counts + static_cast<ptrdiff_t>(row * y.output_step * pitch + column * x.output_step);
        int negative = 0;
        for (int i = 0; i < y.kernel; ++i) {
          for (int j = 0; j < x.kernel; ++j) negative += window[i * y.tap_step * pitch + j * x.tap_step];
        }
        for (size_t i = 0; i < totals.stride; ++i) to[i] += static_cast<Total>(missing[i] - 2 * negative);
      }
    }
  }

  void Finish(const Tile& tile, const Totals& totals, const Buffers& buffers) const {
    const size_t plane_bytes = RowBytes(params_.output_type, params_.outputs),
                 pixel_bytes = plane_bytes * epilogues_.size();
    const size_t total_bytes = totals.stride * (is_wide_ ? 4 : 2);
    const bool rows_adjoin = tile.columns == problem_.x.output;
    for (int row = 0; row < (rows_adjoin ? 1 : tile.rows); ++row) {
      const size_t image_row = static_cast<size_t>(tile.image) * problem_.y.output + tile.top + row;
      size_t at =
          (image_row * problem_.x.output + tile.left) * pixel_bytes + RowBytes(params_.output_type, tile.first_output);
      for (const ChannelMap& epilogue : epilogues_) {
        const micro::MapRows rows = {static_cast<const uint8_t*>(totals.data) + total_bytes * row * tile.columns,
                                     total_bytes,
                                     buffers.shortcut ? static_cast<const uint8_t*>(buffers.shortcut) + at : nullptr,
                                     static_cast<uint8_t*>(buffers.output) + at,
                                     pixel_bytes,
                                     rows_adjoin ? tile.pixels() : tile.columns,
                                     tile.first_output,
                                     tile.end_output - tile.first_output};
        is_wide_ ? epilogue.RunWide(rows) : epilogue.Run(rows);
        at += plane_bytes;
      }
    }
  }

  MultiBitConvParams params_;
  Selection selection_;
  Problem unshaped_, problem_;
  bool is_wide_;
  std::deque<Part> parts_;
  std::deque<ChannelMap> epilogues_;  // one for each plane of the output
  std::vector<int32_t> missing_;      // for each output, the sum of its signs `z'`, if the terms lack that

  Method method_;
  Tiling tiling_;
  BandLayout layout_;
  ScratchArray<uint8_t> band_, totals_;
  ScratchArray<int32_t> counts_;
  int input_pixels_ = 0;
  size_t worker_bytes_ = 0, scratch_bytes_ = 0;
  bool is_shared_ = false;
};

}  // namespace

Status CreateMultiBitConv(const MultiBitConvParams& params, std::unique_ptr<Op>* op) {
  BNNCONV_RETURN_IF_ERROR(CheckRange("planes", params.planes, 1, kMaxPlanes));
  BNNCONV_RETURN_IF_ERROR(CheckRange("output_planes", params.output_planes, 1, kMaxPlanes));
  BNNCONV_RETURN_IF_ERROR(CheckRange("weight_levels", params.weight_levels, 2, 4));
  BNNCONV_RETURN_IF_ERROR(CheckRange("pad_value", params.pad_value, -params.planes, params.planes));
  if (params.pad_value != 0 && (params.planes + params.pad_value) % 2 != 0) {
    return Status::Error("pad_value is ", params.pad_value, ", which is no sum of ", params.planes, " signs");
  }
  Problem problem;
  BNNCONV_RETURN_IF_ERROR(problem.Describe(params, params.weight_levels > 2 ? 2 : 1));
  Selection selection;
  BNNCONV_RETURN_IF_ERROR(Select(&selection));
  auto conv = std::make_unique<MultiBitConv>(params, problem, selection);
  BNNCONV_RETURN_IF_ERROR(conv->Init());
  *op = std::move(conv);
  return {};
}

}  // namespace bnnconv
