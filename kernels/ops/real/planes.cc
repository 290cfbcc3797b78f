#include "kernels/ops/real/planes.h"

#include <algorithm>
#include <cstring>

namespace bnnconv {

using micro::kQuad;
using micro::kWordBytes;

int Planes::Count(const RealProblem& p, const Lane& lane, Words words) {
  return words == Words::kBytes ? lane.phases * RowTerms(p, words) : std::min(lane.period, lane.pixels * p.channels);
}

Planes::Planes(const micro::RealKernels& kernels, const RealProblem& problem, const RealLayout& layout, Words words,
               ScratchLayout& scratch)
    : kernels_(kernels), problem_(problem), lane_(layout.lane), words_(words), count_(Count(problem, lane_, words)) {
  const int step = lane_.period / problem.channels, lanes = layout.vectors * layout.lanes;
  const int later_lanes = words == Words::kFloats ? (lane_.pixels - 1) / step : 0;
  plane_lanes_ = RoundUp(lanes + later_lanes, kQuad);
  plane_bytes_ = RoundUp(plane_lanes_, layout.lanes) * kWordBytes;
  line_pixels_ = std::max(plane_lanes_ * step, (lanes - 1) * step + lane_.pixels);
  scratch.Place(&line_, (int64_t{line_pixels_} * problem.channels + kQuad) * kWordBytes);
}

int Planes::RowTerms(const RealProblem& problem, Words words) {
  return words == Words::kBytes ? DivideUp(problem.row_depth(), kWordBytes) : problem.row_depth();
}

double Planes::Cost(const RealProblem& problem, const Lane& lane, int lanes, Words words) {
  constexpr double kPerWord = 1.5;
  return kPerWord * lanes * Count(problem, lane, words);
}

int64_t Planes::Offset(int phase, int term) const {
  const RealProblem& p = problem_;
  if (words_ == Words::kBytes) return (phase * RowTerms(p, words_) + term) * plane_bytes_;
  const int pixel = phase * p.x.stride + term / p.group_channels() * p.x.dilation;
  return ValueOffset(pixel, term % p.group_channels());
}

int64_t Planes::ValueOffset(int pixel, int channel) const {
  const int value = pixel * problem_.channels + channel;
  return value % lane_.period * plane_bytes_ + value / lane_.period * kWordBytes;
}

void Planes::Fill(const RealTile& tile, int64_t row, const void* input, void* scratch, uint8_t* to) const {
  const size_t period = lane_.period, plane_bytes = plane_bytes_;
  uint8_t* const line = line_.In(scratch);
  if (words_ == Words::kFloats) {
    FillLine(tile, row, input, reinterpret_cast<float*>(period == 1 ? to : line));
    if (period > 1) kernels_.transpose({line, period * kWordBytes, plane_lanes_, count_, to, plane_bytes});
    return;
  }
  FillLine(tile, row, input, reinterpret_cast<int8_t*>(line));
  for (int phase = 0; phase < lane_.phases; ++phase) {
    kernels_.transpose({line + phase * problem_.x.stride * problem_.channels, period, plane_lanes_,
                        RowTerms(problem_, words_), to + Offset(phase, 0), plane_bytes});
  }
}

template <class T>
void Planes::FillLine(const RealTile& tile, int64_t row, const void* input, T* line) const {
  const RealProblem& p = problem_;
  const int64_t left = int64_t{tile.first_sum_column} * p.x.stride - p.x.pad_before;
  const Inside inside(left, 1, line_pixels_, row >= 0 && row < p.y.input ? p.x.input : 0);
  const size_t channels = p.channels, count = (inside.end - inside.first) * channels;
  std::fill_n(line, inside.first * channels, static_cast<T>(p.pad_value));
  std::fill(line + inside.end * channels, line + line_pixels_ * channels, static_cast<T>(p.pad_value));
  if (count == 0) return;

  const auto first = static_cast<size_t>((int64_t{tile.image} * p.y.input + row) * p.x.input + left + inside.first);
  line += inside.first * channels;
  if constexpr (std::is_same_v<T, float>) {
    if (p.input_type == DataType::kInt8)
      return kernels_.widen(static_cast<const int8_t*>(input) + first * channels, count, line);
  }
  std::memcpy(line, static_cast<const T*>(input) + first * channels, count * sizeof(T));
}

}  // namespace bnnconv
