// Tables of partial sums whose lanes are outputs. They are built from the weights for each tile, so this wins where
// a tile has many pixels.
#include <algorithm>
#include <vector>

#include "kernels/ops/conv/gathered_runs.h"
#include "kernels/ops/conv/scheme.h"

namespace bnnconv {
namespace {

using micro::kPassRuns;
using micro::kRunTables;

constexpr int kPixelsAtOnce = 64;  // whose sums the epilogue finds in L1

// Lays the runs of 2 * `bytes` lanes out as planes of `bytes` each.
void SpreadRuns(const uint32_t* __restrict runs, int bytes, uint8_t* __restrict planes) {
  const auto spread = [&](int plane, auto nibble) {
    for (int b = 0; b < bytes; ++b) {
      planes[plane * bytes + b] = static_cast<uint8_t>(nibble(runs[b]) | nibble(runs[bytes + b]) << 4);
    }
  };
  for (int table = 0; table < micro::kRunTables; ++table) {
    const int shift = table * micro::kGroupBits;
    spread(table, [&](uint32_t run) { return run >> shift & 15; });
    if (table % 2) continue;
    spread(micro::kRunTables + table / 2,
           [&](uint32_t run) { return (run >> shift >> 4 & 3) | (run >> shift >> 8 & 12); });
  }
}

// The sum of an output whose input agrees with every weight.
int Largest(const Filter& filter, int output) {
  if (!filter.is_ternary()) return filter.depth();
  int zeros = 0;
  for (int tap = 0; tap < filter.taps; ++tap) {
    for (int c = 0; c < filter.group_channels; c += 32) {
      zeros += CountSetBits(filter.Bits(output, tap, c, 32) ^ filter.Bits(output, tap, c, 32, 1));
    }
  }
  return 2 * (filter.depth() - zeros);
}

// How a window's runs are dealt to passes.
struct PassOrder : RunOrder {
  explicit PassOrder(const Problem& problem)
      : RunOrder(problem),
        passes(slides ? runs * DivideUp(shared, kPassRuns) : planes / kPassRuns),
        first_tables(slides ? DivideUp(2 * ((words - 1) % micro::kWordsPerExtraRun + 1), micro::kGroupBits)
                            : kRunTables) {}

  // The last run may be short, so a sliding kernel takes it first, where a pass has least else to do.
  int Run(int pass, int index) const { return slides ? (pass + runs - 1) % runs : pass * kPassRuns + index; }
  int Tables(int pass) const { return pass == 0 ? first_tables : kRunTables; }

  // A wider kernel slides three columns at a time. The last three may overlap those before, and those add nothing.
  int Column(int pass) const { return slides ? pass / runs * kPassRuns - Repeated(pass) : 0; }
  int Repeated(int pass) const { return slides ? std::max((pass / runs + 1) * kPassRuns - shared, 0) : 0; }

  // Counts are bytes, so they come in parts, each of as many passes as cannot overflow. A short pass may be extra.
  int Part(int pass) const {
    const int tables = 255 / kPassRuns / (is_ternary ? micro::kLargestTernaryEntry : micro::kLargestEntry);
    const bool first_is_extra = first_tables <= tables % kRunTables;
    return std::max(pass - first_is_extra, 0) / (tables / kRunTables);
  }

  size_t lead() const { return slides ? kPassRuns - 1 : 0; }  // places whose counts mean nothing
  int parts() const { return Part(passes - 1) + 1; }

  int passes, first_tables;
};

class ChannelTableConvolver : public Convolver {
 public:
  ChannelTableConvolver(const micro::Isa& isa, const Problem& problem)
      : kernel_(isa.channel_table),
        loops_(problem.filter.is_ternary() ? kernel_.ternary : kernel_.binary),
        order_(problem),
        input_(kernel_, order_),
        run_bytes_(micro::kRunPlanes * kernel_.lanes / 2),
        pass_bytes_(run_bytes_ * kPassRuns * problem.filter.signs()),
        weights_(pass_bytes_ * order_.passes * DivideUp(problem.filter.outputs, kernel_.lanes)),
        bias_(RoundUp(problem.filter.outputs, kernel_.lanes)) {
    const Filter& filter = problem.filter;
    for (int output = 0; output < filter.outputs; ++output)
      bias_[output] = static_cast<int16_t>(Largest(filter, output));
    for (int output = 0; output < filter.outputs; output += kernel_.lanes) {
      for (int sign = 0; sign < filter.signs(); ++sign) {
        for (int column = 0; column < order_.shared; ++column) Pack(filter, output, sign, column);
      }
    }
  }

  void Reshape(const Problem& problem, const BandLayout& layout, ScratchLayout& scratch) override {
    input_.Reshape(problem, layout, scratch);
    part_bytes_ = input_.room() * kernel_.lanes;
    scratch.Place(&sums_, kPixelsAtOnce * kernel_.lanes);
    scratch.Place(&tables_, kPassRuns * run_table_bytes());
    scratch.Place(&counts_, static_cast<int64_t>(part_bytes_) * order_.parts());
  }

  void Convolve(const Tile& tile, const uint8_t* band, void* scratch, const TileWriter& writer) const override {
    input_.Gather(tile.rows, band, scratch);
    for (int output = tile.first_output; output < tile.end_output; output += kernel_.lanes) {
      const uint8_t* planes = weights_.data() + BlockOffset(output);
      for (int pass = 0; pass < order_.passes; ++pass, planes += pass_bytes_) {
        const int part = order_.Part(pass);
        const bool resumes = pass > 0 && part == order_.Part(pass - 1);
        const auto runs = [&](int index) {
          return input_.Plane(order_.Run(pass, index), scratch) + order_.Column(pass);
        };
        loops_.build(planes, order_.Tables(pass), tables_.In(scratch));
        std::fill_n(tables_.In(scratch), order_.Repeated(pass) * run_table_bytes(), 0);
        loops_.look_up({tables_.In(scratch),
                        order_.Tables(pass),
                        order_.slides,
                        resumes,
                        {runs(0), runs(1), runs(2)},
                        input_.Places(tile.rows) - input_.lead() + order_.lead(),
                        counts_.In(scratch) + part * part_bytes_});
      }
      Finish(tile, output, scratch, writer);
    }
  }

 private:
  int run_table_bytes() const { return kRunTables * micro::kTableEntries * kernel_.lanes / 2; }
  size_t BlockOffset(int output) const { return pass_bytes_ * order_.passes * (output / kernel_.lanes); }

  // Packs one sign of a block's weights: all of them, or if the kernel slides one of its columns.
  void Pack(const Filter& filter, int first_output, int sign, int column) {
    constexpr int kHalfBits = RunOrder::kHalfBits;
    const int lanes = kernel_.lanes;
    std::vector<uint32_t> runs(static_cast<size_t>(order_.planes) * lanes), odd_groups(lanes);
    std::vector<int32_t> planes(order_.planes);
    for (int run = 0; run < order_.planes; ++run) planes[run] = run * lanes;
    for (int half = 0; half < order_.halves; ++half) {
      const int tap = order_.Tap(half) + column, channel = order_.Channel(half);
      for (int lane = 0; lane < lanes; ++lane) {
        runs[planes[half / 2] + lane] |= filter.Bits(first_output + lane, tap, channel, kHalfBits, sign)
                                         << half % 2 * kHalfBits;
      }
    }
    kernel_.complete_runs(runs.data(), planes.data(), order_.words, lanes, odd_groups.data());
    for (int lane = 0; lane < lanes && !filter.is_ternary(); ++lane) {
      bias_[first_output + lane] = static_cast<int16_t>(bias_[first_output + lane] + 2 * odd_groups[lane]);
    }
    for (int pass = 0; pass < order_.passes; ++pass) {
      for (int i = 0; i < kPassRuns; ++i) {
        if (order_.slides && order_.Column(pass) + i != column) continue;
        const size_t at = BlockOffset(first_output) + pass * pass_bytes_ + (sign * kPassRuns + i) * run_bytes_;
        SpreadRuns(&runs[planes[order_.Run(pass, i)]], lanes / 2, weights_.data() + at);
      }
    }
  }

  void Finish(const Tile& tile, int first_output, void* scratch, const TileWriter& writer) const {
    const size_t lanes = kernel_.lanes;
    const int outputs = std::min(kernel_.lanes, tile.end_output - first_output);
    for (int row = 0, step = std::max(1, kPixelsAtOnce / tile.columns); row < tile.rows; row += step) {
      for (int column = 0; column < tile.columns; column += kPixelsAtOnce) {
        const int rows = std::min(step, tile.rows - row), columns = std::min(kPixelsAtOnce, tile.columns - column);
        const size_t place = row * input_.pitch() + column;
        kernel_.sum({counts_.In(scratch) + (place + order_.lead()) * lanes, order_.parts(), part_bytes_,
                     input_.Parities(scratch) + place, rows, columns, input_.pitch(), &bias_[first_output],
                     sums_.In(scratch)});
        writer.Write<int16_t>(row * tile.columns + column,
                              {sums_.In(scratch), lanes, rows * columns, first_output, outputs});
      }
    }
  }

  const micro::ChannelTableKernel& kernel_;
  const micro::TableLoops& loops_;
  PassOrder order_;
  GatheredRuns input_;
  size_t run_bytes_, pass_bytes_, part_bytes_ = 0;
  AlignedBytes weights_;  // [block][pass][sign][run of the pass][plane]
  std::vector<int16_t> bias_;
  ScratchArray<uint8_t> tables_, counts_;
  ScratchArray<int16_t> sums_;
};

std::optional<Plan> PlanChannelTable(const micro::Isa& isa, const Problem& problem) {
  if (problem.filter.groups > 1 || problem.filter.is_wide()) return std::nullopt;
  const PassOrder order(problem);
  const micro::Costs& costs = isa.costs;
  constexpr int kMaxGatheredWords = 64 << 10;
  constexpr int kSmallestPercent = 40;  // of a tile's pixels; with fewer, building tables costs threads their gain
  const int pixels = std::min(costs.table_tile_pixels, kMaxGatheredWords / order.runs);
  const TileLimits limits =
      TileLimits::OfPixels(problem, pixels, pixels * kSmallestPercent / 100, isa.channel_table.lanes);

  const double blocks = DivideUp(problem.filter.outputs, isa.channel_table.lanes);
  const double passes = blocks * (order.passes - 1 + static_cast<double>(order.first_tables) / kRunTables);
  const double gap = (order.shared - 1) / 2.0;
  const double pass = order.slides ? costs.sliding_pass * (1 + gap / limits.max_columns) : costs.plain_pass;
  // Relative to a sliding pass, for gathering a run and for a block's sums.
  constexpr double kGather = 0.12, kSums = 0.5;
  const double weight = order.is_ternary ? costs.ternary_pass : 1;
  const double per_pixel = weight * pass * passes + costs.sliding_pass * (kGather * order.runs + kSums * blocks);
  return Plan{problem.pixels() * per_pixel + limits.CountTiles(problem) * passes * costs.channel_build,
              blocks * order.passes * problem.filter.signs() * kPassRuns * sizeof(uint32_t) * isa.channel_table.lanes,
              limits};
}

}  // namespace

const Scheme kChannelTableScheme = {
    {"channel_table", [](const micro::Isa& isa) { return isa.channel_table.sum != nullptr; }},
    PlanChannelTable,
    CreateConvolver<ChannelTableConvolver>};

}  // namespace bnnconv
