// Counting with pixels along the lanes, straight to bits. A window's taps are packed with no gaps, so it wins where
// there are few channels and few outputs.
#include <algorithm>
#include <cstring>
#include <vector>

#include "kernels/ops/conv/scheme.h"

namespace bnnconv {
namespace {

int WordTaps(const Filter& filter) { return 32 / filter.group_channels; }

class PixelLaneConvolver : public Convolver {
 public:
  PixelLaneConvolver(const micro::Isa& isa, const Problem& problem) : count_(isa.pixel_lanes), filter_(problem.filter) {
    const int channels = filter_.group_channels;
    for (int output = filter_.outputs - 1; output >= 0; --output) {
      for (int tap = 0; tap < filter_.taps; ++tap) {
        const uint32_t weights = filter_.Bits(output, tap, 0, channels);
        if (tap % WordTaps(filter_) == 0) {
          constants_.push_back(weights);
        } else {
          constants_.back() = constants_.back() << channels | weights;
        }
      }
      // The sum is the depth less twice the count.
      const int64_t room = int64_t{filter_.depth()} - problem.plain_thresholds[output];
      constants_.push_back(static_cast<uint32_t>(room < 0 ? -1 : room / 2));
    }
  }

  void Reshape(const Problem& /*problem*/, const BandLayout& layout, ScratchLayout& scratch) override {
    pitch_ = static_cast<size_t>(layout.pitch) / sizeof(uint32_t);
    tap_offsets_.resize(filter_.taps);
    for (int tap = 0; tap < filter_.taps; ++tap) tap_offsets_[tap] = layout.TapOffset(tap);
    scratch.Place(&bits_, static_cast<int64_t>(layout.tile_rows * pitch_) + micro::kLanePlaces);
  }

  // The places between one row and the next are counted too, and dropped.
  void Convolve(const Tile& tile, const uint8_t* band, void* scratch, const TileWriter& writer) const override {
    uint32_t* const bits = bits_.In(scratch);
    count_({band, (tile.rows - 1) * pitch_ + tile.columns, tap_offsets_.data(), filter_.taps, WordTaps(filter_),
            filter_.group_channels, constants_.data(), filter_.outputs, bits});
    for (int row = 0; row < tile.rows; ++row)
      std::memcpy(writer.Pixel(row, 0), bits + row * pitch_, tile.columns * sizeof *bits);
  }

 private:
  void (*count_)(const micro::PixelLaneArgs&);
  Filter filter_;
  std::vector<uint32_t> constants_;
  std::vector<int32_t> tap_offsets_;
  size_t pitch_ = 0;
  ScratchArray<uint32_t> bits_;
};

std::optional<Plan> PlanPixelLanes(const micro::Isa& isa, const Problem& problem) {
  const Filter& filter = problem.filter;
  const auto is_plain = [](const Axis& axis) { return axis.stride == 1 && axis.dilation == 1; };
  if (!problem.plain_thresholds || filter.groups > 1 || filter.group_channels > 32 || filter.outputs > 32)
    return std::nullopt;
  const int words = DivideUp(filter.taps, WordTaps(filter));
  if (words > micro::kMaxLaneWords || !is_plain(problem.y) || !is_plain(problem.x)) return std::nullopt;

  constexpr int kMaxPixels = 2048, kMinPixels = 64;
  const TileLimits limits = TileLimits::OfPixels(problem, kMaxPixels, kMinPixels, 32);
  const double places = problem.pixels() * (1 + (problem.x.kernel - 1.0) / limits.max_columns) +
                        limits.CountTiles(problem) * micro::kLanePlaces / 2;
  // Relative to counting a word, for gathering a tap and for an output's bit.
  constexpr double kGather = 0.8, kBit = 1.6;
  // Plans leave out the epilogue, but the other schemes need one here, and it costs about as much as a block.
  const double saved = problem.pixels() * isa.costs.popcount_block;
  const double cycles = places * isa.costs.pixel_lane_word * (kGather * filter.taps + filter.outputs * (words + kBit));
  return Plan{std::max(cycles - saved, cycles / 2), sizeof(uint32_t) * (words + 1.0) * filter.outputs, limits};
}

}  // namespace

const Scheme kPixelLaneScheme = {{"pixel_lanes", [](const micro::Isa& isa) { return isa.pixel_lanes != nullptr; }},
                                 PlanPixelLanes,
                                 CreateConvolver<PixelLaneConvolver>};

}  // namespace bnnconv
