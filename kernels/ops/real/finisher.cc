#include "kernels/ops/real/finisher.h"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>

#include "kernels/ops/channel_map.h"

namespace bnnconv {
namespace {

using micro::kQuad;
using micro::kWordBytes;

constexpr float kInfinity = std::numeric_limits<float>::infinity();
constexpr int kPlanesAtOnce = 16;

}  // namespace

// A blank part of an image sums to exactly 0, and whole weights on whole pixels sum to a whole number. A float
// output's edge is taken to be 0, where a later sign has its own.
bool HasTies(const RealConvParams& params, const RealProblem& problem) {
  constexpr double kRounding = 1e-6;
  if (params.input_type == DataType::kInt8 || params.output_type == DataType::kInt8) return false;  // lossy anyway
  for (int output = 0; output < params.outputs; ++output) {
    bool is_dead = true;
    for (int i = 0; is_dead && i < problem.depth(); ++i) {
      is_dead = problem.Weight(output, i / problem.row_depth(), i % problem.row_depth()) == 0;
    }
    if (is_dead || params.affine.multiplier[output] == 0) continue;
    for (int plane = 0; plane < params.output_planes; ++plane) {
      const double threshold = params.thresholds.empty() ? 0 : params.thresholds[plane * params.outputs + output];
      const double edge = (threshold - params.affine.offset[output]) / params.affine.multiplier[output];
      const double common = params.int8_filter.empty() ? 0 : std::round(edge);
      if (std::isfinite(edge) && std::abs(edge - common) <= kRounding * std::max(1.0, std::abs(common))) return true;
    }
  }
  return false;
}

Status Finisher::Init(const RealConvParams& params) {
  const AffineParams<float>& affine = params.affine;
  BNNCONV_RETURN_IF_ERROR(CheckAffine(affine, params.outputs));
  const int planes = params.output_planes;
  BNNCONV_RETURN_IF_ERROR(CheckRange("output_planes", planes, 1, type_ == DataType::kBits ? kMaxPlanes : 1));
  if (type_ == DataType::kBits) {
    BNNCONV_RETURN_IF_ERROR(CheckSize("thresholds", params.thresholds.size, int64_t{planes} * params.outputs));
    if (!params.flip.empty())
      BNNCONV_RETURN_IF_ERROR(CheckSize("flip", params.flip.size, int64_t{planes} * WordsFor(params.outputs)));
    if (!affine.low.empty()) return Status::Error("an output of packed bits takes no low and high");
  } else if (!params.thresholds.empty() || !params.flip.empty()) {
    return Status::Error("the output must be packed bits if there are thresholds or a flip");
  }
  finish_ = type_ == DataType::kBits   ? kernels_.finish_bits
            : type_ == DataType::kInt8 ? kernels_.finish_int8
                                       : kernels_.finish_floats;
  word_shift_ = type_ == DataType::kBits ? 5 : type_ == DataType::kInt8 ? 2 : 0;
  for (int plane = 0; plane < planes; ++plane) epilogues_.push_back(EpilogueOf(params, plane));
  return {};
}

Finisher::Epilogue Finisher::EpilogueOf(const RealConvParams& params, size_t plane) const {
  const AffineParams<float>& affine = params.affine;
  std::vector<uint32_t> flip(WordsFor(params.outputs));
  if (!params.flip.empty()) std::copy_n(params.flip.data + plane * flip.size(), flip.size(), flip.begin());
  flip.back() &= LastWordMask(params.outputs);

  // Nothing is below the threshold of a spare output, which keeps its bit clear.
  std::vector<micro::RealConstants> constants(RoundUp(params.outputs, kQuad),
                                              {0, 0, type_ == DataType::kBits ? -kInfinity : 0, 0});
  for (int output = 0; output < params.outputs; ++output) {
    micro::RealConstants& k =
        constants[output] = {affine.multiplier[output], affine.offset[output], -kInfinity, kInfinity};
    if (!affine.low.empty()) k = {k.multiplier, k.offset, affine.low[output], affine.high[output]};
    if (type_ == DataType::kBits) k.low = params.thresholds[plane * params.outputs + output];
    if (type_ != DataType::kInt8) continue;
    const auto raised = [](float bound) { return std::clamp<float>(std::floor(bound), INT8_MIN, INT8_MAX) - INT8_MIN; };
    k = {k.multiplier, k.offset - INT8_MIN, raised(k.low), raised(k.high)};
  }
  return {constants, flip, {}};
}

// Of a column of sums, counted from the first that the tile's pools cover.
int64_t Finisher::ColumnOffset(int column) const {
  const int columns = layout_.lane.columns, place = layout_.leading_lanes * columns + column - layout_.skipped_columns;
  return place % columns * layout_.phase_stride + place / columns * kWordBytes;
}

void Finisher::Reshape(const RealProblem& problem, const RealLayout& layout, ScratchLayout& scratch) {
  problem_ = &problem;
  layout_ = layout;
  taps_.clear();
  const int fold = layout.lane.fold;
  for (int pixel = 0; pixel < fold; ++pixel) {
    for (int tap = 0; tap < problem.pool_y.kernel * problem.pool_x.kernel; ++tap) {
      const int row = tap / problem.pool_x.kernel, column = pixel * problem.pool_x.stride + tap % problem.pool_x.kernel;
      taps_.push_back(static_cast<int32_t>(row * layout.row_stride + ColumnOffset(column)));
    }
  }
  const int vector_bytes = layout.lanes * kWordBytes;
  row_vectors_ = DivideUp(layout.tile_columns, fold * layout.lanes);
  run_bytes_ = row_vectors_ * vector_bytes;
  plane_stride_ = layout.tile_rows * fold * run_bytes_;
  spots_.clear();
  for (int row = 0; row < layout.tile_rows; ++row) {
    for (int at = 0; at < row_vectors_ * vector_bytes; at += vector_bytes) {
      spots_.push_back({static_cast<int32_t>(row * problem.pool_y.stride * layout.row_stride + at),
                        static_cast<int32_t>(row * fold * run_bytes_ + at)});
    }
  }
  for (Epilogue& epilogue : epilogues_)
    scratch.Place(&epilogue.words, static_cast<int64_t>(kPlanesAtOnce * plane_stride_));
}

void Finisher::Finish(const RealTile& tile, int first_output, int end_output, uint8_t* sums, void* scratch,
                      void* output) const {
  if (problem_->pool_y.is_padded() || problem_->pool_x.is_padded()) Pad(tile, sums);
  const auto stride = static_cast<size_t>(layout_.output_stride);
  const int taps = problem_->pool_y.kernel * problem_->pool_x.kernel;
  const int most = kPlanesAtOnce << word_shift_, waiting = ((end_output - 1) & (most - 1)) + 1;
  for (const Epilogue& epilogue : epilogues_) {
    const uint8_t* quad = sums;
    for (int first = first_output; first < end_output; first += kQuad, quad += kQuad * stride) {
      uint8_t* words = epilogue.words.In(scratch) + (first >> word_shift_) % kPlanesAtOnce * plane_stride_;
      for (int pixel = 0; pixel < layout_.lane.fold; ++pixel) {
        finish_({quad, stride, spots_.data(), tile.rows * row_vectors_, &taps_[pixel * taps], taps,
                 &epilogue.constants[first], words + pixel * run_bytes_, plane_stride_, first % 32,
                 epilogue.flip[first / 32]});
      }
    }
    if (waiting == most || end_output == problem_->outputs)
      Write(tile, end_output - waiting, end_output, epilogue.words.In(scratch), output);
    output = static_cast<uint8_t*>(output) + RowBytes(type_, problem_->outputs);
  }
}

// What lies outside the convolution's output must win no pool.
void Finisher::Pad(const RealTile& tile, uint8_t* sums) const {
  const Axis &y = problem_->pool_y, &x = problem_->pool_x;
  const int rows = (tile.rows - 1) * y.stride + y.kernel, columns = (tile.columns - 1) * x.stride + x.kernel;
  const auto lowest = [&](int64_t offset, int64_t step, int64_t count) {
    for (int output = 0; output < layout_.block_outputs; ++output) {
      auto* to = reinterpret_cast<float*>(sums + output * layout_.output_stride + offset);
      for (int64_t i = 0; i < count; ++i) to[i * step] = -kInfinity;
    }
  };
  const int64_t row_floats = layout_.row_stride / kWordBytes;
  const int end_row = tile.rows_above + tile.sum_rows;
  lowest(0, 1, tile.rows_above * row_floats);
  lowest(end_row * layout_.row_stride, 1, (rows - end_row) * row_floats);
  const Inside inside(x.Start(tile.left), 1, columns, x.input);
  for (const auto& [first, end] : {std::pair(0, inside.first), std::pair(inside.end, columns)}) {
    for (int column = first; column < end; ++column) {
      if (column % layout_.lane.columns < layout_.lane.phases) lowest(ColumnOffset(column), row_floats, rows);
    }
  }
}

void Finisher::Write(const RealTile& tile, int first_output, int end_output, const uint8_t* words, void* output) const {
  const RealProblem& p = *problem_;
  const size_t pixel_bytes = RowBytes(type_, p.outputs) * epilogues_.size(),
               bytes = RowBytes(type_, end_output - first_output);
  const size_t first_row = static_cast<size_t>(tile.image) * p.pool_y.output + tile.top;
  uint8_t* to = static_cast<uint8_t*>(output) + (first_row * p.pool_x.output + tile.left) * pixel_bytes +
                RowBytes(type_, first_output);
  const int fold = layout_.lane.fold, whole_lanes = tile.columns / fold, rest = tile.columns % fold;
  for (int row = 0; row < tile.rows; ++row, to += p.pool_x.output * pixel_bytes) {
    for (int pixel = 0; pixel < fold; ++pixel, words += run_bytes_) {
      WriteRun(words, whole_lanes + (pixel < rest), bytes, to + pixel * pixel_bytes, fold * pixel_bytes);
    }
  }
}

// Writes `bytes` of each of some pixels, which are `step` apart.
void Finisher::WriteRun(const uint8_t* words, int pixels, size_t bytes, uint8_t* to, size_t step) const {
  if (bytes == kWordBytes && step == kWordBytes) {
    std::memcpy(to, words, pixels * step);
    return;
  }
  const int whole = static_cast<int>(bytes / kWordBytes), transposed = whole / kQuad * kQuad;
  if (transposed > 0) kernels_.transpose({words, plane_stride_, transposed, pixels, to, step});
  for (int plane = transposed; plane < whole; ++plane) {
    const uint8_t* from = words + plane * plane_stride_;
    for (int i = 0; i < pixels; ++i) std::memcpy(to + i * step + plane * kWordBytes, from + i * kWordBytes, kWordBytes);
  }
  for (size_t byte = whole * kWordBytes; byte < bytes; ++byte) {
    const uint8_t* from = words + whole * plane_stride_ + byte % kWordBytes;
    for (int i = 0; i < pixels; ++i) to[i * step + byte] = from[i * kWordBytes];
  }
}

}  // namespace bnnconv
