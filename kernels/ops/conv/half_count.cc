// Counting on pairs of words, with a third fewer instructions than popcount. See kernels/micro/half_count.h.
#include "kernels/micro/half_count.h"

#include <algorithm>
#include <vector>

#include "kernels/ops/conv/scheme.h"

namespace bnnconv {
namespace {

using micro::kMaxLanes;

// Their sums stay in L1 until the epilogue.
constexpr int kPixelsAtOnce = 112;

// What padding adds to a sum is a constant, so each edge of the output skips its padded taps, and has its own bias.
// Corners count as top or bottom.
enum Region { kInterior, kTop, kBottom, kLeft, kRight, kRegions };

// Words that lie side by side in the band can be paired. Without dilation, those are a whole row of the kernel.
struct Strands {
  explicit Strands(const Problem& problem)
      : tap_words(WordsFor(problem.filter.group_channels)),
        taps(problem.x.dilation == 1 ? problem.x.kernel : 1),
        words(taps * tap_words),
        pairs(problem.filter.taps / taps * DivideUp(words, 2)) {}

  // Calls f(first tap of the strand, first word of the pair) for each pair.
  template <class F>
  void ForEachPair(int all_taps, F f) const {
    for (int tap = 0; tap < all_taps; tap += taps) {
      for (int word = 0; word < words; word += 2) f(tap, word);
    }
  }

  int tap_words;
  int taps, words;  // of one strand
  int pairs;        // of them all; a word that is left over pairs with zero
};

bool IsPadding(const Problem& problem, int region, int tap) {
  if (region == kInterior) return false;
  const bool is_row = region == kTop || region == kBottom;
  const Axis& axis = is_row ? problem.y : problem.x;
  const int output = region == kTop || region == kLeft ? 0 : axis.output - 1;
  const int index = is_row ? tap / problem.x.kernel : tap % problem.x.kernel;
  const Inside inside(axis.Start(output), axis.dilation, axis.kernel, axis.input);
  return index < inside.first || index >= inside.end;
}

// Roughly, of all taps of all pixels.
double ShareCounted(const Problem& problem) {
  const auto share = [](const Axis& axis) {
    const auto skipped = [&](int output) {
      const Inside inside(axis.Start(output), axis.dilation, axis.kernel, axis.input);
      return axis.kernel - (inside.end - inside.first);
    };
    return 1 - (skipped(0) + skipped(axis.output - 1)) / (std::max(axis.output, 3) * static_cast<double>(axis.kernel));
  };
  return share(problem.y) * share(problem.x);
}

class HalfCountConvolver : public Convolver {
 public:
  HalfCountConvolver(const micro::Isa& isa, const Problem& problem)
      : kernel_(*isa.half_count),
        filter_(problem.filter),
        strands_(problem),
        lanes_(kernel_.block_outputs),
        spread_(2 * kernel_.copies),
        weights_(BlockOffset(RoundUp(filter_.outputs, lanes_))) {
    bias_[kInterior].assign(RoundUp(filter_.outputs, kMaxLanes), static_cast<int16_t>(filter_.depth()));
    for (int output = 0; output < filter_.outputs; output += lanes_) PackBlock(output);
  }

  void Reshape(const Problem& problem, const BandLayout& layout, ScratchLayout& scratch) override {
    layout_ = layout;
    last_row_ = problem.y.output - 1;
    last_column_ = problem.x.output - 1;
    for (int region = 0; region < kRegions; ++region) ListPairs(problem, region);
    scratch.Place(&sums_, kPixelsAtOnce * kMaxLanes);
    scratch.Place(&words_, static_cast<int64_t>(layout.bytes()) / 4 * spread_);
  }

  void Convolve(const Tile& tile, const uint8_t* band, void* scratch, const TileWriter& writer) const override {
    const size_t bytes = layout_.PixelOffset(tile.rows - 1, tile.columns - 1) + layout_.TapOffset(filter_.taps - 1) +
                         layout_.pixel_bytes;
    kernel_.interleave(reinterpret_cast<const uint32_t*>(band), bytes / 4, words_.In(scratch));
    int16_t* const sums = sums_.In(scratch);
    for (int first = 0; first < tile.pixels(); first += kPixelsAtOnce) {
      const int pixels = std::min(kPixelsAtOnce, tile.pixels() - first);
      PixelLists lists;
      ListPixels(tile, first, pixels, lists);
      for (int output = tile.first_output; output < tile.end_output; output += kMaxLanes) {
        const int outputs = std::min(kMaxLanes, tile.end_output - output);
        for (int block = output; block < output + outputs; block += lanes_) {
          for (int region = 0; region < kRegions; ++region) {
            if (lists.sizes[region] == 0) continue;
            kernel_.count({reinterpret_cast<const uint8_t*>(words_.In(scratch)), lists.pixels[region],
                           lists.sizes[region], block == tile.first_output, pairs_[region].data(), CountPairs(region),
                           weights_.data() + BlockOffset(block), std::min(lanes_, tile.end_output - block),
                           &bias_[region][block], sums + (block - output)});
          }
        }
        writer.Write<int16_t>(first, {sums, kMaxLanes, pixels, output, outputs});
      }
    }
  }

 private:
  struct PixelLists {
    int sizes[kRegions] = {};
    micro::HalfCountPixel pixels[kRegions][kPixelsAtOnce];
  };

  size_t BlockOffset(int output) const { return static_cast<size_t>(output / lanes_) * strands_.pairs * pair_bytes(); }
  int pair_bytes() const { return 2 * lanes_ * static_cast<int>(sizeof(uint32_t)); }
  int CountPairs(int region) const { return static_cast<int>(pairs_[region].size()) - 1; }

  void PackBlock(int first_output) {
    auto* to = reinterpret_cast<uint32_t*>(weights_.data() + BlockOffset(first_output));
    int16_t* const bias = &bias_[kInterior][first_output];
    const int lanes = lanes_;
    strands_.ForEachPair(filter_.taps, [&](int first_tap, int first) {
      for (int word = first; word < std::min(first + 2, strands_.words); ++word) {
        const int tap = first_tap + word / strands_.tap_words, channel = word % strands_.tap_words * 32;
        uint32_t* slot = word == first ? to + lanes : to;
        for (int lane = 0; lane < lanes; ++lane) slot[lane] = filter_.Bits(first_output + lane, tap, channel, 32);
      }
      for (int lane = 0; lane < lanes; ++lane) {
        const uint32_t parity = to[lanes + lane] ^ to[lane];
        bias[lane] = static_cast<int16_t>(bias[lane] + 2 * CountSetBits(parity));
        to[lanes + lane] = ~parity;
      }
      to += 2 * lanes;
    });
  }

  // Leaves an edge empty if it has nothing to skip, or nothing else.
  void ListPairs(const Problem& problem, int region) {
    const auto padding = [&](int word) {
      if (!problem.pads_with_set_bits || word == strands_.words) return 0U;
      return (word + 1) % strands_.tap_words == 0 ? LastWordMask(filter_.group_channels) : ~0U;
    };
    std::vector<micro::WordPair>& pairs = pairs_[region];
    pairs.clear();
    if (region != kInterior) bias_[region] = bias_[kInterior];
    int32_t weights = 0;
    strands_.ForEachPair(filter_.taps, [&](int tap, int word) {
      const int last = std::min(word + 1, strands_.words - 1);
      if (IsPadding(problem, region, tap + word / strands_.tap_words) &&
          IsPadding(problem, region, tap + last / strands_.tap_words)) {
        FoldPair(weights, padding(word), padding(word + 1), bias_[region].data());
      } else {
        const int32_t first = spread_ * (layout_.TapOffset(tap) + 4 * word);
        pairs.push_back({first, first + 2 * spread_ * (last - word), weights});
      }
      weights += pair_bytes();
    });
    pairs.push_back({});
    if (region != kInterior && pairs.size() == pairs_[kInterior].size()) pairs.resize(1);
  }

  // Moves a pair whose input is constant into the bias.
  void FoldPair(int32_t offset, uint32_t first, uint32_t second, int16_t* bias) const {
    for (int output = 0; output < filter_.outputs; output += lanes_, bias += lanes_) {
      const auto* weights = reinterpret_cast<const uint32_t*>(weights_.data() + BlockOffset(output) + offset);
      for (int lane = 0, lanes = lanes_; lane < lanes; ++lane) {
        const uint32_t w = weights[lane], parity = ~weights[lanes + lane];
        const int differences = CountSetBits(first ^ w ^ parity) + CountSetBits(second ^ w);
        bias[lane] = static_cast<int16_t>(bias[lane] - 2 * (differences + CountSetBits(parity)));
      }
    }
  }

  void ListPixels(const Tile& tile, int first, int pixels, PixelLists& lists) const {
    const int32_t step = tile.columns > 1 ? spread_ * layout_.PixelOffset(0, 1) : 0;
    const auto is_on = [&](Region edge, bool touches) { return touches && CountPairs(edge) > 0; };
    for (int row = first / tile.columns, column = first % tile.columns, done = 0; done < pixels; ++row, column = 0) {
      const int end = std::min(tile.columns, column + pixels - done);
      const int32_t offset = spread_ * layout_.PixelOffset(row, 0);
      const auto add_until = [&](int until, Region region) {
        micro::HalfCountPixel* to = lists.pixels[region] + lists.sizes[region];
        for (; column < until; ++column) *to++ = {offset + column * step, static_cast<int16_t>(done++), 0};
        lists.sizes[region] = static_cast<int>(to - lists.pixels[region]);
      };
      if (is_on(kTop, tile.top + row == 0)) add_until(end, kTop);
      if (is_on(kBottom, tile.top + row == last_row_)) add_until(end, kBottom);
      if (is_on(kLeft, tile.left == 0)) add_until(1, kLeft);
      add_until(is_on(kRight, tile.left + end - 1 == last_column_) ? end - 1 : end, kInterior);
      add_until(end, kRight);
    }
  }

  micro::HalfCountKernel kernel_;
  Filter filter_;
  Strands strands_;
  int lanes_;
  int spread_;            // how many times larger than the band its interleaved words are
  AlignedBytes weights_;  // [block][pair]
  std::vector<int16_t> bias_[kRegions];
  std::vector<micro::WordPair> pairs_[kRegions];
  BandLayout layout_;
  int last_row_ = 0, last_column_ = 0;
  ScratchArray<uint32_t> words_;
  ScratchArray<int16_t> sums_;
};

std::optional<Plan> PlanHalfCount(const micro::Isa& isa, const Problem& problem) {
  const Filter& filter = problem.filter;
  if (filter.groups > 1 || filter.is_wide()) return std::nullopt;
  const Strands strands(problem);
  constexpr int kWordBytes = 32 << 10, kMaxPixels = 1024, kMinPixels = 96, kPairBytes = 2 * sizeof(uint32_t);
  const int pixels =
      std::clamp(kWordBytes / (kPairBytes * isa.half_count->copies * strands.tap_words), 2 * kPixelsAtOnce, kMaxPixels);
  const double blocks = static_cast<double>(RoundUp(filter.outputs, micro::kSkippedLanes)) / kMaxLanes;
  const double per_block =
      strands.pairs * ShareCounted(problem) * isa.half_count->pair_cycles + isa.half_count->block_cycles;
  constexpr double kCyclesPerPair = 0.5;  // to count a pixel's odd groups
  return Plan{problem.pixels() * (blocks * per_block + strands.pairs * kCyclesPerPair),
              double{kPairBytes} * strands.pairs * RoundUp(filter.outputs, isa.half_count->block_outputs),
              TileLimits::OfPixels(problem, pixels, kMinPixels, kMaxLanes)};
}

}  // namespace

const Scheme kHalfCountScheme = {{"half_count", [](const micro::Isa& isa) { return isa.half_count != nullptr; }},
                                 PlanHalfCount,
                                 CreateConvolver<HalfCountConvolver>};

}  // namespace bnnconv
