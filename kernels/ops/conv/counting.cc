#include "kernels/ops/conv/counting.h"

#include <algorithm>

namespace bnnconv {
namespace {

using micro::kMaxLanes;

// Their sums stay in L1 until the epilogue. A multiple of every kernel's own tile.
constexpr int kPixelsAtOnce = 48;

}  // namespace

TileLimits CountingConvolver::Limits(const Problem& problem) {
  constexpr int kBandBytes = 16 << 10, kMaxPixels = 1024, kMinPixels = 16;
  const int fit = kBandBytes / (4 * WordsFor(problem.filter.channels()));
  return TileLimits::OfPixels(problem, std::clamp(fit, 2 * kPixelsAtOnce, kMaxPixels), kMinPixels, kMaxLanes);
}

void CountingConvolver::Reshape(const Problem& /*problem*/, const BandLayout& layout, ScratchLayout& scratch) {
  layout_ = layout;
  term_offsets_.resize(terms());
  for (int tap = 0; tap < filter_.taps; ++tap) {
    const int32_t first = layout.TapOffset(tap);
    for (int i = 0; i < tap_terms_; ++i) term_offsets_[tap * tap_terms_ + i] = first + i * term_bytes_;
  }
  scratch.Place(&pixel_offsets_, layout.tile_rows * layout.tile_columns);
  scratch.Place(&sums_, kPixelsAtOnce * kMaxLanes);
  scratch.Place(&wide_sums_, filter_.is_wide() ? kPixelsAtOnce * kMaxLanes : 0);
}

void CountingConvolver::Convolve(const Tile& tile, const uint8_t* band, void* scratch, const TileWriter& writer) const {
  int32_t* const pixel_offsets = pixel_offsets_.In(scratch);
  const int32_t step = tile.columns > 1 ? layout_.PixelOffset(0, 1) : 0;
  for (int row = 0; row < tile.rows; ++row) {
    const int32_t first = layout_.PixelOffset(row, 0);
    for (int i = 0, columns = tile.columns; i < columns; ++i) pixel_offsets[row * columns + i] = first + i * step;
  }

  int16_t* const sums = sums_.In(scratch);
  int32_t* const wide = filter_.is_wide() ? wide_sums_.In(scratch) : nullptr;
  const auto bias = static_cast<int16_t>(wide ? 0 : filter_.depth());
  for (int first_output = tile.first_output; first_output < tile.end_output; first_output += kMaxLanes) {
    const int outputs = std::min(kMaxLanes, tile.end_output - first_output);
    for (int first_pixel = 0; first_pixel < tile.pixels(); first_pixel += kPixelsAtOnce) {
      const int pixels = std::min(kPixelsAtOnce, tile.pixels() - first_pixel);
      if (wide) std::fill_n(wide, pixels * kMaxLanes, filter_.depth());
      for (int lane = 0; lane < outputs; lane += block_outputs_) {
        CountBlock({band, pixel_offsets + first_pixel, pixels, term_offsets_.data(), terms(), nullptr,
                    std::min(block_outputs_, outputs - lane), bias, sums + lane, kMaxLanes},
                   first_output + lane, wide ? wide + lane : nullptr);
      }
      if (wide) {
        writer.Write<int32_t>(first_pixel, {wide, kMaxLanes, pixels, first_output, outputs});
      } else {
        writer.Write<int16_t>(first_pixel, {sums, kMaxLanes, pixels, first_output, outputs});
      }
    }
  }
}

micro::CountArgs CountingConvolver::Slice(micro::CountArgs args, int first, int count, size_t term_weight_bytes) {
  args.term_offsets += first;
  args.weights += first * term_weight_bytes;
  args.terms = std::min(count, args.terms - first);
  return args;
}

void CountingConvolver::AddSlice(const micro::CountArgs& args, int32_t* wide) {
  for (int pixel = 0; pixel < args.pixels; ++pixel) {
    for (int i = 0; i < args.outputs; ++i) wide[pixel * kMaxLanes + i] += args.sums[pixel * kMaxLanes + i];
  }
}

}  // namespace bnnconv
