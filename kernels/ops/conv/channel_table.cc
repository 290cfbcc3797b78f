// Tables of partial sums whose lanes are outputs. They are built from the weights for each tile, so this wins where
// a tile has many pixels.
//
// A pixel's window is gathered as words. The low 30 bits of each are a run, and the top two go to extra runs. A kernel
// three wide slides: then only a column of the window is gathered, and three pixels share it.
#include <algorithm>
#include <cstring>
#include <vector>

#include "kernels/ops/conv/runs.h"
#include "kernels/ops/conv/scheme.h"

namespace bnnconv {
namespace {

using micro::kPassRuns;
using micro::kRunTables;
using micro::kWordsPerExtraRun;

constexpr int kHalfBits = 16;
constexpr int kPixelsAtOnce = 64;  // whose sums the epilogue finds in L1

// How a window is cut into runs, and those into passes.
struct RunOrder {
  explicit RunOrder(const Problem& problem)
      : slides(problem.x.kernel == kPassRuns && problem.x.stride == 1 && problem.x.dilation == 1),
        shared(slides ? kPassRuns : 1),
        tap_halves(DivideUp(problem.filter.group_channels, kHalfBits)),
        halves(problem.filter.taps / shared * tap_halves),
        words(DivideUp(halves, 2)),
        runs(words + DivideUp(words, kWordsPerExtraRun)),
        passes(slides ? runs : DivideUp(runs, kPassRuns)),
        first_tables(slides ? DivideUp(2 * ((words - 1) % kWordsPerExtraRun + 1), micro::kGroupBits) : kRunTables) {}

  int Tap(int half) const { return half / tap_halves * shared; }
  int Channel(int half) const { return half % tap_halves * kHalfBits; }

  // The last run may be short, so a sliding kernel takes it first, where a pass has least else to do.
  int FirstRun(int pass) const { return slides ? (pass + runs - 1) % runs : pass * kPassRuns; }
  int Tables(int pass) const { return pass == 0 ? first_tables : kRunTables; }

  // Counts are bytes, so they come in parts, each of as many passes as cannot overflow. A short pass may be a sixth.
  int Part(int pass) const {
    constexpr int kPasses = micro::kRunsPerByte / kPassRuns;
    const bool first_is_extra = kPassRuns * (first_tables + kPasses * kRunTables) <= 255 / 3;
    return std::max(pass - first_is_extra, 0) / kPasses;
  }

  int lead() const { return shared - 1; }  // places before the first pixel's
  int parts() const { return Part(passes - 1) + 1; }
  int planes() const { return slides ? runs : passes * kPassRuns; }

  bool slides;
  int shared;  // how many pixels read each word
  int tap_halves, halves, words, runs, passes, first_tables;
};

class ChannelTableScheme : public Scheme {
 public:
  ChannelTableScheme(const micro::Isa& isa, const Problem& problem)
      : kernel_(isa.channel_table),
        order_(problem),
        pass_bytes_(kPassRuns * micro::kRunPlanes * kernel_.lanes / 2),
        weights_(pass_bytes_ * order_.passes * DivideUp(problem.filter.outputs, kernel_.lanes)),
        bias_(RoundUp(problem.filter.outputs, kernel_.lanes), static_cast<int16_t>(problem.filter.depth())) {
    for (int output = 0; output < problem.filter.outputs; output += kernel_.lanes) {
      for (int column = 0; column < order_.shared; ++column) Pack(problem.filter, output, column);
    }
  }

  void Reshape(const Problem& problem, const BandLayout& layout, int /*outputs*/, ScratchLayout& scratch) override {
    layout_ = layout;
    // Across a whole row, the padding that ends it can also begin the next.
    const bool joins_rows =
        layout.tile_columns == problem.x.output && problem.x.pad_before > 0 && problem.x.pad_after > 0;
    row_gap_ = order_.slides ? order_.lead() - joins_rows : 0;
    half_offsets_.resize(order_.halves);
    for (int half = 0; half < order_.halves; ++half) {
      half_offsets_[half] = layout.TapOffset(order_.Tap(half)) + order_.Channel(half) / 8;
    }
    const int64_t plane = PlacesOf(layout.tile_rows, layout.tile_columns).plane;
    scratch.Place(&sums_, std::max(kPixelsAtOnce, layout.tile_columns) * kernel_.lanes);
    scratch.Place(&tables_, kPassRuns * kRunTables * micro::kTableEntries * kernel_.lanes / 2);
    scratch.Place(&counts_, plane * kernel_.lanes * order_.parts());
    scratch.Place(&runs_, plane * order_.planes());
    scratch.Place(&odd_groups_, plane);
    scratch.Place(&parities_, plane);
  }

  void Convolve(const Tile& tile, const uint8_t* band, void* scratch, const TileWriter& writer) const override {
    const Places places = PlacesOf(tile.rows, tile.columns);
    GatherRuns(places, band, scratch);
    for (int output = tile.first_output; output < tile.end_output; output += kernel_.lanes) {
      const uint8_t* planes = weights_.data() + BlockOffset(output);
      for (int pass = 0; pass < order_.passes; ++pass, planes += pass_bytes_) {
        const int part = order_.Part(pass);
        kernel_.build(planes, order_.Tables(pass), tables_.In(scratch));
        kernel_.look_up({tables_.In(scratch), order_.Tables(pass), order_.slides,
                         pass > 0 && part == order_.Part(pass - 1),
                         runs_.In(scratch) + order_.FirstRun(pass) * places.plane, places.plane, places.count,
                         counts_.In(scratch) + part * places.plane * kernel_.lanes});
      }
      Finish(tile, places, output, scratch, writer);
    }
  }

 private:
  // A pass takes a tile as one long row.
  struct Places {
    int rows;
    size_t pitch, count, plane;
  };

  Places PlacesOf(int rows, int columns) const {
    const size_t pitch = columns + row_gap_, count = rows * pitch - row_gap_ + order_.lead();
    return {rows, pitch, count, RoundUp(count + 1, 16)};
  }

  size_t BlockOffset(int output) const { return pass_bytes_ * order_.passes * (output / kernel_.lanes); }

  // Packs one block's weights: all of them, or if the kernel slides one of its columns.
  void Pack(const Filter& filter, int first_output, int column) {
    const size_t lanes = kernel_.lanes;
    std::vector<uint32_t> runs(order_.planes() * lanes);
    for (int half = 0; half < order_.halves; ++half) {
      const int tap = order_.Tap(half) + column, channel = order_.Channel(half);
      for (size_t lane = 0; lane < lanes; ++lane) {
        runs[half / 2 * lanes + lane] |= filter.Bits(first_output + lane, tap, channel, kHalfBits)
                                         << half % 2 * kHalfBits;
      }
    }
    std::vector<uint32_t> odd_groups(lanes);
    kernel_.complete_runs(runs.data(), order_.words, lanes, odd_groups.data());
    for (size_t lane = 0; lane < lanes; ++lane) {
      bias_[first_output + lane] = static_cast<int16_t>(bias_[first_output + lane] + 2 * odd_groups[lane]);
    }
    for (int pass = 0; pass < order_.passes; ++pass) {
      for (int i = 0; i < kPassRuns / order_.shared; ++i) {
        const size_t at = BlockOffset(first_output) + pass * pass_bytes_ + (column + i) * pass_bytes_ / kPassRuns;
        SpreadRuns(&runs[(order_.FirstRun(pass) + i) * lanes], kernel_.lanes / 2, weights_.data() + at);
      }
    }
  }

  template <class Read>
  void GatherPlane(const Places& places, const uint8_t* band, uint32_t* plane, Read read) const {
    const size_t pitch = places.pitch, step = static_cast<size_t>(layout_.x.output_step) * layout_.pixel_bytes;
    for (int row = 0; row < places.rows; ++row, plane += pitch) {
      const uint8_t* from = band + layout_.PixelOffset(row, 0);
      const size_t count = row + 1 < places.rows ? pitch : places.count - row * pitch;
      _Pragma("GCC unroll 4") for (size_t i = 0; i < count; ++i) plane[i] = read(from + i * step);
    }
  }

  template <class T>
  static uint32_t Read(const uint8_t* from) {
    T value;
    std::memcpy(&value, from, sizeof value);
    return value;
  }

  void GatherRuns(const Places& places, const uint8_t* band, void* scratch) const {
    uint32_t* const runs = runs_.In(scratch);
    for (int word = 0; word < order_.words; ++word) {
      uint32_t* plane = runs + word * places.plane;
      const int32_t low = half_offsets_[2 * word];
      if (2 * word + 1 == order_.halves) {
        GatherPlane(places, band + low, plane, [](const uint8_t* at) { return Read<uint16_t>(at); });
      } else if (const int32_t gap = half_offsets_[2 * word + 1] - low; gap == 2) {
        GatherPlane(places, band + low, plane, [](const uint8_t* at) { return Read<uint32_t>(at); });
      } else {
        GatherPlane(places, band + low, plane,
                    [gap](const uint8_t* at) { return Read<uint16_t>(at) | Read<uint16_t>(at + gap) << kHalfBits; });
      }
    }
    std::fill(runs + order_.runs * places.plane, runs + order_.planes() * places.plane, 0);

    uint32_t* const odd = odd_groups_.In(scratch);
    kernel_.complete_runs(runs, order_.words, places.plane, odd);
    int16_t* const parities = parities_.In(scratch);
    const size_t count = places.count - order_.lead();
    if (order_.slides) {
      for (size_t i = 0; i < count; ++i) parities[i] = static_cast<int16_t>(2 * (odd[i] + odd[i + 1] + odd[i + 2]));
    } else {
      for (size_t i = 0; i < count; ++i) parities[i] = static_cast<int16_t>(2 * odd[i]);
    }
  }

  void Finish(const Tile& tile, const Places& places, int first_output, void* scratch, const TileWriter& writer) const {
    const size_t lanes = kernel_.lanes;
    const int outputs = std::min(kernel_.lanes, tile.end_output - first_output);
    for (int row = 0, step = std::max(1, kPixelsAtOnce / tile.columns); row < tile.rows; row += step) {
      const int rows = std::min(step, tile.rows - row);
      const size_t place = row * places.pitch;
      kernel_.sum({counts_.In(scratch) + (place + order_.lead()) * lanes, order_.parts(), places.plane * lanes,
                   parities_.In(scratch) + place, rows, tile.columns, places.pitch, &bias_[first_output],
                   sums_.In(scratch)});
      writer.Write<int16_t>(row * tile.columns, {sums_.In(scratch), lanes, rows * tile.columns, first_output, outputs});
    }
  }

  micro::ChannelTableKernel kernel_;
  RunOrder order_;
  size_t pass_bytes_;
  AlignedBytes weights_;  // [block][pass][run of the pass][plane]
  std::vector<int16_t> bias_;
  BandLayout layout_;
  int row_gap_ = 0;  // places between the pixels of two rows
  std::vector<int32_t> half_offsets_;
  ScratchArray<uint8_t> tables_, counts_;
  ScratchArray<int16_t> sums_, parities_;
  ScratchArray<uint32_t> runs_, odd_groups_;
};

std::optional<Plan> PlanChannelTable(const micro::Isa& isa, const Problem& problem) {
  if (problem.filter.groups > 1 || problem.filter.is_wide()) return std::nullopt;
  const RunOrder order(problem);
  const micro::Costs& costs = isa.costs;
  constexpr int kMaxGatheredWords = 64 << 10;
  const int pixels = std::min(costs.table_tile_pixels, kMaxGatheredWords / order.runs);
  const TileLimits limits = TileLimits::OfPixels(problem, pixels, pixels * 2 / 5, isa.channel_table.lanes);

  const double blocks = DivideUp(problem.filter.outputs, isa.channel_table.lanes);
  const double passes = blocks * (order.passes - 1 + static_cast<double>(order.first_tables) / kRunTables);
  const double pass = order.slides ? costs.sliding_pass : costs.plain_pass;
  // Relative to a pass, for gathering a run, for a block's sums, and for starting a row.
  constexpr double kGather = 0.12, kSums = 0.5, kRowStart = 0.7;
  const double per_pixel =
      pass * (passes * (1 + kRowStart / limits.max_columns) + kGather * order.runs + kSums * blocks);
  return Plan{problem.pixels() * per_pixel + limits.CountTiles(problem) * passes * costs.channel_build,
              blocks * order.passes * kPassRuns * sizeof(uint32_t) * isa.channel_table.lanes, limits};
}

}  // namespace

const Variant kChannelTableVariant = {"channel_table",
                                      [](const micro::Isa& isa) { return isa.channel_table.look_up != nullptr; },
                                      PlanChannelTable, CreateScheme<ChannelTableScheme>};

}  // namespace bnnconv
