#include "kernels/ops/conv/band.h"

#include <algorithm>

namespace bnnconv {

BandAxis::BandAxis(const Axis& axis, int tile_outputs)
    : kernel(axis.kernel), output_step(axis.stride), tap_step(axis.dilation) {
  unrolled = int64_t{tile_outputs} * kernel < Places(tile_outputs);
  if (unrolled) {
    output_step = kernel;
    tap_step = 1;
  }
}

BandLayout::BandLayout(const Problem& problem, int max_rows, int max_columns)
    : y(problem.y, max_rows),
      x(problem.x, max_columns),
      tile_rows(max_rows),
      tile_columns(max_columns),
      pixel_bytes(4 * WordsFor(problem.filter.channels())),
      pitch(x.Places(max_columns) * pixel_bytes) {}

BandFiller::BandFiller(const micro::Isa& isa, DataType input_type, int channels, int pad_value)
    : sign_(isa, channels), input_type_(input_type), channels_(channels), padding_(pad_value < 0 ? ~0U : 0) {
  sign_.InitSign(input_type);
}

void BandFiller::Pack(const void* input, int first, int end, uint32_t* bits) const {
  const size_t pixel_bytes = RowBytes(input_type_, channels_), words = WordsFor(channels_);
  const auto* from = static_cast<const uint8_t*>(input);
  if (input_type_ == DataType::kBits) {
    std::memcpy(bits + first * words, from + first * pixel_bytes, (end - first) * pixel_bytes);
    return;
  }
  // Backwards, since the layer before has left the last pixels in the cache, and this one begins with the first.
  constexpr int kPixelsAtOnce = 64;
  for (int start = end; end > first; end = start) {
    start = std::max(first, end - kPixelsAtOnce);
    sign_.Run(
        {from + start * pixel_bytes, pixel_bytes, nullptr, bits + start * words, 4 * words, end - start, 0, channels_});
  }
}

void BandFiller::Fill(const Problem& problem, const BandLayout& layout, const Tile& tile, const void* input,
                      uint8_t* band) const {
  const Axis &y = problem.y, &x = problem.x;
  const size_t row_bytes = x.input * RowBytes(input_type_, channels_);
  const auto* image = static_cast<const uint8_t*>(input) + static_cast<size_t>(tile.image) * y.input * row_bytes;
  const auto rows = static_cast<int>(layout.y.Places(tile.rows));
  const auto columns = static_cast<int>(layout.x.Places(tile.columns));
  const size_t words = WordsFor(channels_);
  for (int row = 0; row < rows; ++row) {
    auto* to = reinterpret_cast<uint32_t*>(band + layout.Offset(row, 0));
    const int64_t source = layout.y.unrolled ? y.Start(tile.top + row / y.kernel) + int64_t{row % y.kernel} * y.dilation
                                             : y.Start(tile.top) + row;
    if (source < 0 || source >= y.input) {
      Pad(columns, words, to);
      continue;
    }
    const uint8_t* from = image + static_cast<size_t>(source) * row_bytes;
    if (!layout.x.unrolled) {
      FillStrand(from, x.input, {x.Start(tile.left), 1, 1, columns}, to);
      continue;
    }
    for (int tap = 0; tap < x.kernel; ++tap) {
      const int64_t start = x.Start(tile.left) + int64_t{tap} * x.dilation;
      FillStrand(from, x.input, {start, x.stride, x.kernel, tile.columns}, to + tap * words);
    }
  }
}

void BandFiller::FillStrand(const uint8_t* image_row, int width, const Strand& strand, uint32_t* to) const {
  const Inside inside(strand.start, strand.image_step, strand.count, width);
  const size_t words = WordsFor(channels_), stride = strand.band_step * words;
  Pad(inside.first, stride, to);
  if (inside.end < strand.count) Pad(strand.count - inside.end, stride, to + inside.end * stride);
  const int count = inside.end - inside.first;
  if (count == 0) return;

  const size_t pixel_bytes = RowBytes(input_type_, channels_), image_stride = strand.image_step * pixel_bytes;
  const auto first = static_cast<size_t>(strand.start + int64_t{inside.first} * strand.image_step);
  const uint8_t* from = image_row + first * pixel_bytes;
  to += inside.first * stride;
  if (input_type_ != DataType::kBits)
    return sign_.Run({from, image_stride, nullptr, to, 4 * stride, count, 0, channels_});

  const uint32_t mask = LastWordMask(channels_);
  if (strand.image_step == 1 && stride == 1) {
    std::transform(reinterpret_cast<const uint32_t*>(from), reinterpret_cast<const uint32_t*>(from) + count, to,
                   [mask](uint32_t word) { return word & mask; });
    return;
  }
  if (strand.image_step == 1 && strand.band_step == 1) {
    std::memcpy(to, from, count * pixel_bytes);
  } else {
    for (int i = 0; i < count; ++i) std::memcpy(to + i * stride, from + i * image_stride, pixel_bytes);
  }
  if (channels_ % 32 == 0) return;
  for (int i = 0; i < count; ++i) to[i * stride + words - 1] &= mask;
}

void BandFiller::Pad(int count, size_t stride, uint32_t* to) const {
  const size_t words = WordsFor(channels_);
  const uint32_t padding = padding_, last = padding & LastWordMask(channels_);
  for (int i = 0; i < count; ++i) {
    std::fill_n(to + i * stride, words - 1, padding);
    to[i * stride + words - 1] = last;
  }
}

}  // namespace bnnconv
