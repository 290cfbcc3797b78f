// The band is the input that one tile reads: binarised, packed and padded, so that no scheme checks a bound.
#ifndef KERNELS_OPS_CONV_BAND_H_
#define KERNELS_OPS_CONV_BAND_H_

#include <cstdint>

#include "kernels/ops/channel_map.h"
#include "kernels/ops/conv/problem.h"

namespace bnnconv {

// Places along an axis of the band. They are the image's own, unless a stride or a dilation would leave most of those
// unread. Then the axis is unrolled: each output has its own place for each tap.
struct BandAxis {
  BandAxis() = default;
  BandAxis(const Axis& axis, int tile_outputs);

  int64_t Places(int outputs) const { return int64_t{outputs - 1} * output_step + int64_t{kernel - 1} * tap_step + 1; }

  bool unrolled = false;
  int kernel = 1, output_step = 1, tap_step = 1;
};

// [row][column][word], with spare bits clear. Offsets count bytes, and fit once bytes() is within kMaxBytes.
struct BandLayout {
  BandLayout() = default;
  BandLayout(const Problem& problem, int max_rows, int max_columns);

  // With room for a scheme to load a vector at the last byte.
  double bytes() const { return static_cast<double>(y.Places(tile_rows)) * static_cast<double>(pitch) + 64; }

  int32_t Offset(int row, int column) const { return static_cast<int32_t>(row * pitch) + column * pixel_bytes; }
  int32_t PixelOffset(int row, int column) const { return Offset(row * y.output_step, column * x.output_step); }
  int32_t TapOffset(int tap) const { return Offset(tap / x.kernel * y.tap_step, tap % x.kernel * x.tap_step); }

  BandAxis y, x;
  int tile_rows = 0, tile_columns = 0;  // of the largest tile
  int pixel_bytes = 0;
  int64_t pitch = 0;
};

class BandFiller {
 public:
  // Padding of 0 is filled as +1, which ZeroPadding takes out again.
  BandFiller(const micro::Isa& isa, DataType input_type, int channels, int pad_value);

  // Binarises the pixels [first, end) of the whole input, into the same pixels of `bits`.
  void Pack(const void* input, int first, int end, uint32_t* bits) const;

  void Fill(const Problem& problem, const BandLayout& layout, const Tile& tile, const void* input, uint8_t* band) const;

 private:
  // `count` pixels that are evenly spaced both in a row of the image and in the band.
  struct Strand {
    int64_t start;
    int image_step, band_step, count;
  };

  void FillStrand(const uint8_t* image_row, int width, const Strand& strand, uint32_t* to) const;
  void Pad(int count, size_t stride, uint32_t* to) const;

  ChannelMap sign_;
  DataType input_type_;
  int channels_;
  uint32_t padding_;
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_CONV_BAND_H_
