#include "kernels/ops/conv/writer.h"

#include <algorithm>

namespace bnnconv {
namespace {

const auto& PaddingFor(const OutputStage& stage, const SumBlock<int16_t>&) { return stage.narrow_padding; }
const auto& PaddingFor(const OutputStage& stage, const SumBlock<int32_t>&) { return stage.wide_padding; }

template <class Sum>
Status Emplace(std::optional<ZeroPadding<Sum>>& padding, const micro::Isa& isa, const Problem& problem) {
  BNNCONV_RETURN_IF_ERROR(CheckBytes("the sums for zero padding", ZeroPadding<Sum>::Bytes(problem)));
  padding.emplace(isa, problem);
  return {};
}

}  // namespace

Status OutputStage::InitZeroPadding(const micro::Isa& isa, const Problem& problem, const Window& window) {
  const bool may_pad = window.same_padding ? problem.filter.taps > 1 : problem.y.is_padded() || problem.x.is_padded();
  if (!may_pad) return {};
  return problem.filter.is_wide() ? Emplace(wide_padding, isa, problem) : Emplace(narrow_padding, isa, problem);
}

template <class Sum>
void TileWriter::Write(int first_pixel, const SumBlock<Sum>& block) const {
  const auto& padding = PaddingFor(stage_, block);
  const bool rows_adjoin = totals_ || tile_.columns == problem_.x.output;
  const int first_row = first_pixel / tile_.columns, first_column = first_pixel % tile_.columns;
  if (padding || !rows_adjoin) {
    SumBlock<Sum> part = block;
    for (int row = first_row, column = first_column, done = 0; done < block.pixels; ++row, column = 0) {
      part.sums = block.sums + done * block.stride;
      part.pixels = std::min(tile_.columns - column, block.pixels - done);
      if (padding) padding->Correct(problem_, tile_.top + row, tile_.left + column, part);
      if (!rows_adjoin) RunEpilogue(row, column, part);
      done += part.pixels;
    }
  }
  if (totals_) return totals_->Add(first_pixel, block);
  if (rows_adjoin) RunEpilogue(first_row, first_column, block);
}

size_t TileWriter::Offset(int row, int column) const {
  const size_t image_row = tile_.image * problem_.y.output + tile_.top + row;
  return (image_row * problem_.x.output + tile_.left + column) * RowBytes(stage_.type, problem_.filter.outputs);
}

template <class Sum>
void TileWriter::RunEpilogue(int row, int column, const SumBlock<Sum>& block) const {
  const size_t pixel_bytes = RowBytes(stage_.type, problem_.filter.outputs);
  const size_t at = Offset(row, column) + RowBytes(stage_.type, block.first_output);
  const micro::MapRows rows = {block.sums,
                               block.stride * sizeof(Sum),
                               buffers_.shortcut ? static_cast<const uint8_t*>(buffers_.shortcut) + at : nullptr,
                               static_cast<uint8_t*>(buffers_.output) + at,
                               pixel_bytes,
                               block.pixels,
                               block.first_output,
                               block.outputs};
  sizeof(Sum) == sizeof(int16_t) ? stage_.epilogue.Run(rows) : stage_.epilogue.RunWide(rows);
}

template void TileWriter::Write(int, const SumBlock<int16_t>&) const;
template void TileWriter::Write(int, const SumBlock<int32_t>&) const;

}  // namespace bnnconv
