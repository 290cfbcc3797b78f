// Counting on pairs of words, with a third fewer instructions than popcount. See kernels/micro/x86.h.
#include <algorithm>
#include <vector>

#include "kernels/micro/x86.h"
#include "kernels/ops/conv/scheme.h"

namespace bnnconv {
namespace {

using micro::kMaxLanes;

// Their sums stay in L1 until the epilogue. A multiple of the kernel's own tile.
constexpr int kPixelsAtOnce = 56;

// Words that lie side by side in the band can be paired. Without dilation, those are a whole row of the kernel.
struct Strands {
  explicit Strands(const Problem& problem)
      : tap_words(WordsFor(problem.filter.group_channels)),
        taps(problem.x.dilation == 1 ? problem.x.kernel : 1),
        words(taps * tap_words),
        pairs(problem.filter.taps / taps * DivideUp(words, 2)) {}

  int tap_words;
  int taps, words;  // of one strand
  int pairs;        // of them all; a word that is left over pairs with zero
};

class HalfCountScheme : public Scheme {
 public:
  HalfCountScheme(const micro::Isa& isa, const Problem& problem)
      : kernel_(*isa.half_count),
        filter_(problem.filter),
        strands_(problem),
        weights_(BlockOffset(RoundUp(filter_.outputs, kMaxLanes)) * sizeof(uint32_t)),
        bias_(RoundUp(filter_.outputs, kMaxLanes)) {
    for (int output = 0; output < filter_.outputs; output += kMaxLanes) PackBlock(output);
  }

  void Reshape(const Problem& /*problem*/, const BandLayout& layout, int /*outputs*/, ScratchLayout& scratch) override {
    layout_ = layout;
    pairs_.clear();
    for (int tap = 0; tap < filter_.taps; tap += strands_.taps) {
      for (int word = 0; word < strands_.words; word += 2) {
        const int32_t first = 2 * (layout.TapOffset(tap) + 4 * word);
        pairs_.push_back({first, word + 1 < strands_.words ? first + 4 : first});
      }
    }
    const int pixels = layout.tile_rows * layout.tile_columns;
    scratch.Place(&sums_, kPixelsAtOnce * kMaxLanes);
    scratch.Place(&words_, static_cast<int64_t>(layout.bytes()) / 2);
    scratch.Place(&pixel_offsets_, pixels);
    scratch.Place(&odd_groups_, pixels);
  }

  void Convolve(const Tile& tile, const uint8_t* band, void* scratch, const TileWriter& writer) const override {
    const size_t bytes = layout_.PixelOffset(tile.rows - 1, tile.columns - 1) + layout_.TapOffset(filter_.taps - 1) +
                         layout_.pixel_bytes;
    kernel_.interleave(reinterpret_cast<const uint32_t*>(band), bytes / 4, words_.In(scratch));
    int32_t* const offsets = pixel_offsets_.In(scratch);
    const int32_t step = tile.columns > 1 ? 2 * layout_.PixelOffset(0, 1) : 0;
    for (int row = 0; row < tile.rows; ++row) {
      const int32_t first = 2 * layout_.PixelOffset(row, 0);
      for (int i = 0, columns = tile.columns; i < columns; ++i) offsets[row * columns + i] = first + i * step;
    }

    int16_t* const sums = sums_.In(scratch);
    for (int output = tile.first_output; output < tile.end_output; output += kMaxLanes) {
      const int outputs = std::min(kMaxLanes, tile.end_output - output);
      for (int first = 0; first < tile.pixels(); first += kPixelsAtOnce) {
        const int pixels = std::min(kPixelsAtOnce, tile.pixels() - first);
        kernel_.count({reinterpret_cast<const uint8_t*>(words_.In(scratch)), offsets + first, pixels, pairs_.data(),
                       strands_.pairs, reinterpret_cast<const uint32_t*>(weights_.data()) + BlockOffset(output),
                       outputs, &bias_[output], output == tile.first_output, odd_groups_.In(scratch) + first, sums});
        writer.Write<int16_t>(first, {sums, kMaxLanes, pixels, output, outputs});
      }
    }
  }

 private:
  size_t BlockOffset(int output) const { return static_cast<size_t>(output) * strands_.pairs * 2; }

  void PackBlock(int first_output) {
    uint32_t* to = reinterpret_cast<uint32_t*>(weights_.data()) + BlockOffset(first_output);
    int odd_groups[kMaxLanes] = {};
    for (int first_tap = 0; first_tap < filter_.taps; first_tap += strands_.taps) {
      for (int first = 0; first < strands_.words; first += 2, to += 2 * kMaxLanes) {
        for (int word = first; word < std::min(first + 2, strands_.words); ++word) {
          const int tap = first_tap + word / strands_.tap_words, channel = word % strands_.tap_words * 32;
          uint32_t* lanes = to + (word - first) * kMaxLanes;
          for (int lane = 0; lane < kMaxLanes; ++lane)
            lanes[lane] = filter_.Bits(first_output + lane, tap, channel, 32);
        }
        for (int lane = 0; lane < kMaxLanes; ++lane) odd_groups[lane] += CountSetBits(to[kMaxLanes + lane] ^= to[lane]);
      }
    }
    for (int lane = 0; lane < kMaxLanes; ++lane) {
      bias_[first_output + lane] = static_cast<int16_t>(filter_.depth() + 2 * odd_groups[lane]);
    }
  }

  micro::HalfCountKernel kernel_;
  Filter filter_;
  Strands strands_;
  AlignedBytes weights_;
  std::vector<int16_t> bias_;
  BandLayout layout_;
  std::vector<micro::WordPair> pairs_;
  ScratchArray<uint32_t> words_;
  ScratchArray<int32_t> pixel_offsets_;
  ScratchArray<int16_t> sums_, odd_groups_;
};

std::optional<Plan> PlanHalfCount(const micro::Isa& isa, const Problem& problem) {
  const Filter& filter = problem.filter;
  if (filter.groups > 1 || filter.is_wide()) return std::nullopt;
  const Strands strands(problem);
  constexpr int kWordBytes = 32 << 10, kMaxPixels = 1024, kMinPixels = 96;
  const int pixels = std::clamp(kWordBytes / (8 * strands.tap_words), 4 * kPixelsAtOnce, kMaxPixels);
  const double blocks = static_cast<double>(RoundUp(filter.outputs, 16)) / kMaxLanes;
  const double per_block = strands.pairs * isa.half_count->pair_cycles + isa.half_count->block_cycles;
  return Plan{problem.pixels() * (blocks * per_block + strands.pairs / 2.0),
              8.0 * strands.pairs * RoundUp(filter.outputs, kMaxLanes),
              TileLimits::OfPixels(problem, pixels, kMinPixels, kMaxLanes)};
}

}  // namespace

const Variant kHalfCountVariant = {"half_count", [](const micro::Isa& isa) { return isa.half_count != nullptr; },
                                   PlanHalfCount, CreateScheme<HalfCountScheme>};

}  // namespace bnnconv
