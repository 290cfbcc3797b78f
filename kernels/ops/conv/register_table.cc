// Tables of partial sums that fit a register. Each serves a couple of pixels, and none has to be built, so this wins
// wherever there is a second pixel. See kernels/micro/register_table.h.
#include "kernels/micro/register_table.h"

#include <algorithm>
#include <vector>

#include "kernels/ops/conv/scheme.h"

namespace bnnconv {
namespace {

using micro::kMaxLanes;
using micro::kStepBits;
using micro::kStepsPerByte;
using micro::kStepWeightBytes;

constexpr int kStepsPerInputByte = 8 / kStepBits;
// Enough to pay for spreading the weights, and few enough for their sums to stay in L1.
constexpr int kCouplesAtOnce = 56;
constexpr int kPlacesAtOnce = 32;

int TapSteps(const Filter& filter) { return DivideUp(filter.group_channels, kStepBits); }

// A rectangle of a tile's pixels, each coupled with the pixel that is a fixed distance further on.
struct Couples {
  int top, rows, columns;
  int rows_apart, columns_apart;
};

class RegisterTableConvolver : public Convolver {
 public:
  RegisterTableConvolver(const micro::Isa& isa, const Problem& problem)
      : kernel_(*isa.register_table),
        filter_(problem.filter),
        steps_(filter_.taps * TapSteps(filter_)),
        weights_(BlockOffset(RoundUp(filter_.outputs, kMaxLanes))),
        bias_(RoundUp(filter_.outputs, kMaxLanes)) {
    for (int output = 0; output < filter_.outputs; output += kMaxLanes) PackBlock(output);
  }

  void Reshape(const Problem& /*problem*/, const BandLayout& layout, ScratchLayout& scratch) override {
    layout_ = layout;
    step_offsets_.clear();
    tap_places_.clear();
    for (int tap = 0; tap < filter_.taps; ++tap) {
      const int32_t offset = layout.TapOffset(tap);
      tap_places_.push_back(offset / layout.pixel_bytes);
      for (int step = 0; step < TapSteps(filter_); ++step) step_offsets_.push_back(offset * kStepsPerInputByte + step);
    }
    const auto band_bytes = static_cast<int64_t>(layout.bytes());
    const int pixels = layout.tile_rows * layout.tile_columns;
    scratch.Place(&indices_, kStepsPerByte * kMaxLanes);
    scratch.Place(&sums_, 2 * kCouplesAtOnce * kMaxLanes);
    // The last row's couples may read nearly all of the band again.
    scratch.Place(&tables_, 2 * band_bytes * kStepsPerInputByte);
    scratch.Place(&couple_offsets_, pixels);
    scratch.Place(&odd_places_, band_bytes / layout.pixel_bytes + kPlacesAtOnce);
    scratch.Place(&odd_groups_, pixels);
  }

  void Convolve(const Tile& tile, const uint8_t* band, void* scratch, const TileWriter& writer) const override {
    CountOddGroups(tile, band, scratch);
    // The upper rows go with the lower ones. In an odd row, the left half goes with the right.
    const int half_rows = tile.rows / 2, half_columns = tile.columns - tile.columns / 2;
    const int upper = half_rows * tile.columns, left = tile.rows % 2 * half_columns;
    size_t tables = 0;
    if (upper > 0) tables = ChooseTables({0, half_rows, tile.columns, half_rows, 0}, band, 0, 0, scratch);
    if (left > 0) ChooseTables({tile.rows - 1, 1, half_columns, 0, tile.columns / 2}, band, upper, tables, scratch);

    for (int output = tile.first_output; output < tile.end_output; output += kMaxLanes) {
      const int outputs = std::min(kMaxLanes, tile.end_output - output);
      for (int first = 0; first < upper + left; first += kCouplesAtOnce) {
        const int end = std::min(first + kCouplesAtOnce, upper + left), split = std::clamp(upper, first, end);
        const Stretch stretches[] = {
            {first, split - first, first, upper, false},
            {split, end - split, upper + split, tile.columns / 2, end == upper + left && tile.columns % 2 == 1}};
        ConvolveBlock(stretches, output, outputs, scratch, writer);
      }
    }
  }

 private:
  // Couples whose first pixels follow one another in the tile.
  struct Stretch {
    int first_couple, couples;
    int first_pixel, pixels_apart;
    bool ends_in_middle;  // of an odd row, whose middle pixel is also the second of its first couple
  };

  size_t BlockOffset(int output) const { return static_cast<size_t>(output / kMaxLanes) * steps_ * kStepWeightBytes; }

  void PackBlock(int first_output) {
    constexpr int kQuarter = kMaxLanes / 4;
    uint8_t* to = weights_.data() + BlockOffset(first_output);
    int odd_groups[kMaxLanes] = {};
    for (int tap = 0; tap < filter_.taps; ++tap) {
      for (int channel = 0; channel < filter_.group_channels; channel += 32) {
        uint32_t words[kMaxLanes];
        for (int lane = 0; lane < kMaxLanes; ++lane) words[lane] = filter_.Bits(first_output + lane, tap, channel, 32);
        for (int lane = 0; lane < kMaxLanes; ++lane) {
          const uint32_t folded = words[lane] ^ words[lane] >> 2;
          odd_groups[lane] += CountSetBits((folded ^ folded >> 1) & 0x11111111);
        }
        const int bits = std::min(32, filter_.group_channels - channel);
        for (int shift = 0; shift < bits; shift += kStepBits, to += kStepWeightBytes) {
          const auto nibble = [&](int lane) { return words[lane] >> shift & 15; };
          for (int i = 0; i < kQuarter; ++i) {
            to[2 * i] = static_cast<uint8_t>(nibble(i) | nibble(2 * kQuarter + i) << 4);
            to[2 * i + 1] = static_cast<uint8_t>(nibble(kQuarter + i) | nibble(3 * kQuarter + i) << 4);
          }
        }
      }
    }
    for (int lane = 0; lane < kMaxLanes; ++lane) {
      bias_[first_output + lane] = static_cast<int16_t>(filter_.depth() + 2 * odd_groups[lane]);
    }
  }

  // Adds up the odd steps in each pixel's window.
  void CountOddGroups(const Tile& tile, const uint8_t* band, void* scratch) const {
    int16_t *const places = odd_places_.In(scratch), *const windows = odd_groups_.In(scratch);
    const int columns = tile.columns, step = layout_.x.output_step, bytes = layout_.pixel_bytes;
    kernel_.count_odd_groups(reinterpret_cast<const uint32_t*>(band), Reach(tile.rows, columns) / bytes, bytes / 4,
                             places);
    // In place: a window needs no place before its own.
    const int last = layout_.PixelOffset(tile.rows - 1, columns - 1) / bytes;
    for (int first = 0; first <= last; first += kPlacesAtOnce) {
      int16_t sums[kPlacesAtOnce] = {};
      for (const int32_t tap : tap_places_) {
        for (int i = 0; i < kPlacesAtOnce; ++i) sums[i] = static_cast<int16_t>(sums[i] + places[first + tap + i]);
      }
      std::copy_n(sums, kPlacesAtOnce, places + first);
    }
    for (int row = 0; row < tile.rows; ++row) {
      const int16_t* from = places + layout_.PixelOffset(row, 0) / bytes;
      for (int i = 0; i < columns; ++i) windows[row * columns + i] = from[i * step];
    }
  }

  // From the first byte that a rectangle of pixels reads, to just past the last.
  size_t Reach(int rows, int columns) const {
    return layout_.PixelOffset(rows - 1, columns - 1) + layout_.TapOffset(filter_.taps - 1) + layout_.pixel_bytes;
  }

  // Returns where the tables end.
  size_t ChooseTables(const Couples& c, const uint8_t* band, int first_couple, size_t start, void* scratch) const {
    const uint8_t* first = band + layout_.PixelOffset(c.top, 0);
    const size_t bytes = Reach(c.rows, c.columns);
    kernel_.choose_tables(first, first + layout_.PixelOffset(c.rows_apart, c.columns_apart), bytes,
                          tables_.In(scratch) + start);
    int32_t* offsets = couple_offsets_.In(scratch) + first_couple;
    const int32_t step = c.columns > 1 ? layout_.PixelOffset(0, 1) * kStepsPerInputByte : 0;
    for (int row = 0; row < c.rows; ++row) {
      const auto offset = static_cast<int32_t>(start) + layout_.PixelOffset(row, 0) * kStepsPerInputByte;
      for (int i = 0, columns = c.columns; i < columns; ++i) offsets[row * columns + i] = offset + i * step;
    }
    return start + bytes * kStepsPerInputByte;
  }

  void ConvolveBlock(const Stretch (&stretches)[2], int first_output, int outputs, void* scratch,
                     const TileWriter& writer) const {
    const int couples = stretches[0].couples + stretches[1].couples;
    int16_t* const sums[] = {sums_.In(scratch), sums_.In(scratch) + couples * kMaxLanes};
    int16_t odd_groups[2][kCouplesAtOnce];
    for (int i = 0, done = 0; i < 2; done += stretches[i++].couples) {
      if (stretches[i].couples == 0) continue;
      const int16_t* from = odd_groups_.In(scratch) + stretches[i].first_pixel;
      std::copy_n(from, stretches[i].couples, odd_groups[0] + done);
      std::copy_n(from + stretches[i].pixels_apart, stretches[i].couples, odd_groups[1] + done);
    }
    for (int step = 0; step < steps_; step += kStepsPerByte) {
      const int steps = std::min(kStepsPerByte, steps_ - step);
      kernel_.spread(weights_.data() + BlockOffset(first_output) + step * kStepWeightBytes, steps,
                     indices_.In(scratch));
      kernel_.look_up({tables_.In(scratch),
                       couple_offsets_.In(scratch) + stretches[0].first_couple,
                       couples,
                       &step_offsets_[step],
                       steps,
                       indices_.In(scratch),
                       outputs,
                       step == 0 ? &bias_[first_output] : nullptr,
                       {odd_groups[0], odd_groups[1]},
                       {sums[0], sums[1]}});
    }
    for (int i = 0, done = 0; i < 2; done += stretches[i++].couples) {
      const Stretch& s = stretches[i];
      for (int pixel = 0; pixel < 2; ++pixel) {
        // Written over its shortcut, a pixel must be written only once.
        const int count = s.couples - (pixel == 0 && s.ends_in_middle);
        if (count <= 0) continue;
        writer.Write<int16_t>(s.first_pixel + pixel * s.pixels_apart,
                              {sums[pixel] + done * kMaxLanes, kMaxLanes, count, first_output, outputs});
      }
    }
  }

  micro::RegisterTableKernel kernel_;
  Filter filter_;
  int steps_;
  AlignedBytes weights_;  // [block][step]
  std::vector<int16_t> bias_;
  BandLayout layout_;
  std::vector<int32_t> step_offsets_, tap_places_;
  ScratchArray<uint8_t> indices_;
  ScratchArray<uint16_t> tables_;
  ScratchArray<int32_t> couple_offsets_;
  ScratchArray<int16_t> sums_, odd_places_, odd_groups_;
};

std::optional<Plan> PlanRegisterTable(const micro::Isa& isa, const Problem& problem) {
  const Filter& filter = problem.filter;
  if (filter.groups > 1 || filter.is_wide()) return std::nullopt;
  constexpr int kBandBytes = 32 << 10;
  const int pixels =
      std::clamp(kBandBytes / (4 * WordsFor(filter.group_channels)), 2 * kCouplesAtOnce, 8 * kCouplesAtOnce);
  const TileLimits limits = TileLimits::OfPixels(problem, pixels, 2 * kCouplesAtOnce, kMaxLanes);

  const micro::RegisterTableKernel& kernel = *isa.register_table;
  const double steps = filter.taps * TapSteps(filter), tiles = limits.CountTiles(problem);
  const double blocks = static_cast<double>(RoundUp(filter.outputs, kMaxLanes / 2)) / kMaxLanes;
  const double couples = (problem.pixels() + tiles) / 2, spreads = std::max(tiles, couples / kCouplesAtOnce);
  const double per_couple =
      steps * kernel.step_cycles + DivideUp(static_cast<int>(steps), kStepsPerByte) * kernel.pass_cycles;
  constexpr double kCyclesPerPlace = 4, kCyclesPerWord = 2;  // to choose tables, and to count odd groups
  const double places = problem.pixels() * std::min(problem.y.stride * 1.0 * problem.x.stride, filter.taps * 1.0);
  return Plan{blocks * (couples * per_couple + spreads * steps * kernel.spread_cycles) +
                  places * (kCyclesPerPlace + kCyclesPerWord * WordsFor(filter.group_channels)),
              steps * kStepWeightBytes * DivideUp(filter.outputs, kMaxLanes), limits};
}

}  // namespace

const Scheme kRegisterTableScheme = {
    {"register_table", [](const micro::Isa& isa) { return isa.register_table != nullptr; }},
    PlanRegisterTable,
    CreateConvolver<RegisterTableConvolver>};

}  // namespace bnnconv
