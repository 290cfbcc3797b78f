// What every scheme does with its sums: corrects them for zero padding, and runs the epilogue.
#ifndef KERNELS_OPS_CONV_WRITER_H_
#define KERNELS_OPS_CONV_WRITER_H_

#include <cstdint>
#include <optional>

#include "kernels/ops/channel_map.h"
#include "kernels/ops/conv/problem.h"
#include "kernels/ops/conv/totals.h"
#include "kernels/ops/conv/zero_padding.h"

namespace bnnconv {

struct OutputStage {
  ChannelMap epilogue;
  DataType type;
  std::optional<ZeroPadding<int16_t>> narrow_padding = {};
  std::optional<ZeroPadding<int32_t>> wide_padding = {};

  // Does nothing if no window can reach outside the image.
  Status InitZeroPadding(const micro::Isa& isa, const Problem& problem, const Window& window);
};

class TileWriter {
 public:
  // With `totals`, the sums are added to those, and there is no epilogue.
  TileWriter(const OutputStage& stage, const Problem& problem, const Tile& tile, const Buffers& buffers,
             const Totals* totals = nullptr)
      : stage_(stage), problem_(problem), tile_(tile), buffers_(buffers), totals_(totals) {}

  // Takes exact sums over the band, and may change them. Pixels count along the tile's rows.
  template <class Sum>
  void Write(int first_pixel, const SumBlock<Sum>& block) const;

  // Where a pixel of the tile is in the output.
  uint8_t* Pixel(int row, int column) const { return static_cast<uint8_t*>(buffers_.output) + Offset(row, column); }

 private:
  size_t Offset(int row, int column) const;

  template <class Sum>
  void RunEpilogue(int row, int column, const SumBlock<Sum>& block) const;

  const OutputStage& stage_;
  const Problem& problem_;
  const Tile& tile_;
  const Buffers& buffers_;
  const Totals* totals_;
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_CONV_WRITER_H_
