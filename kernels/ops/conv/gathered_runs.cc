#include "kernels/ops/conv/gathered_runs.h"

#include <algorithm>
#include <cstring>

namespace bnnconv {
namespace {

template <class T>
uint32_t Read(const uint8_t* from) {
  T value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

// A pass slides three columns at once, so some widths leave too much of the last one idle.
bool Slides(const Axis& x) {
  return x.stride == 1 && x.dilation == 1 && 3 * RoundUp(x.kernel, micro::kPassRuns) < 4 * x.kernel;
}

}  // namespace

RunOrder::RunOrder(const Problem& problem)
    : slides(Slides(problem.x)),
      is_ternary(problem.filter.is_ternary()),
      shared(slides ? problem.x.kernel : 1),
      tap_halves(DivideUp(problem.filter.group_channels, kHalfBits)),
      halves(problem.filter.taps / shared * tap_halves),
      words(DivideUp(halves, 2)),
      runs(words + DivideUp(words, micro::kWordsPerExtraRun)),
      planes(slides ? runs : RoundUp(runs, micro::kPassRuns)) {}

void GatheredRuns::Reshape(const Problem& problem, const BandLayout& layout, ScratchLayout& scratch) {
  const Axis &y = problem.y, &x = problem.x;
  layout_ = layout;
  // Across a whole row, the padding that ends it can also begin the next.
  const bool joins_rows = order_.slides && layout.tile_columns == x.output;
  const auto joined = static_cast<size_t>(joins_rows ? std::min(x.pad_before, x.pad_after) : 0);
  pitch_ = layout.tile_columns + lead() - std::min(joined, lead() / 2);

  // If a row of the kernel is whole words, the later rows can read the first one's planes further down.
  const bool stacks = layout.y.output_step == 1 && order_.halves / y.kernel % 2 == 0;
  own_words_ = stacks ? order_.words / y.kernel : order_.words;
  rows_below_ = stacks ? (y.kernel - 1) * layout.y.tap_step : 0;
  half_offsets_.resize(std::min(2 * own_words_, order_.halves));
  for (int half = 0; half < static_cast<int>(half_offsets_.size()); ++half) {
    half_offsets_[half] = layout.TapOffset(order_.Tap(half)) + order_.Channel(half) / 8;
  }

  plane_offsets_.resize(order_.planes);
  int64_t size = 0;
  for (int run = 0; run < order_.planes; ++run) {
    if (run >= own_words_ && run < order_.words) {
      plane_offsets_[run] = plane_offsets_[run - own_words_] + static_cast<int32_t>(layout.y.tap_step * pitch_);
    } else {
      plane_offsets_[run] = static_cast<int32_t>(size);
      size += static_cast<int64_t>(room() + (run < own_words_ ? RoundUp(rows_below_ * pitch_, 16) : 0));
    }
  }
  scratch.Place(&runs_, size);
  scratch.Place(&odd_groups_, room());
  scratch.Place(&parities_, room());
}

void GatheredRuns::Gather(int rows, const uint8_t* band, void* scratch) const {
  uint32_t* const runs = runs_.In(scratch);
  for (int row = 0; row < rows + rows_below_; ++row) {
    GatherRow(band + layout_.PixelOffset(row, 0), row + 1 < rows + rows_below_ ? pitch_ : Places(1),
              runs + row * pitch_);
  }
  for (int run = order_.runs; run < order_.planes; ++run) std::fill_n(runs + plane_offsets_[run], Places(rows), 0);

  uint32_t* const odd = odd_groups_.In(scratch);
  kernel_.complete_runs(runs, plane_offsets_.data(), order_.words, Places(rows), odd);
  int16_t* const parities = parities_.In(scratch);
  const size_t count = Places(rows) - lead();
  if (order_.is_ternary) {
    std::fill_n(parities, count, 0);
  } else if (order_.slides) {
    for (size_t i = 0; i < count; ++i) parities[i] = static_cast<int16_t>(2 * (odd[i] + odd[i + 1] + odd[i + 2]));
    for (int column = micro::kPassRuns; column < order_.shared; ++column) {
      for (size_t i = 0; i < count; ++i) parities[i] = static_cast<int16_t>(parities[i] + 2 * odd[i + column]);
    }
  } else {
    for (size_t i = 0; i < count; ++i) parities[i] = static_cast<int16_t>(2 * odd[i]);
  }
}

void GatheredRuns::GatherRow(const uint8_t* from, size_t places, uint32_t* runs) const {
  const size_t step = static_cast<size_t>(layout_.x.output_step) * layout_.pixel_bytes;
  for (int word = 0, words = own_words_; word < words; ++word) {
    const int32_t low = half_offsets_[2 * word];
    const auto gather = [&, to = runs + plane_offsets_[word]](auto read) {
      _Pragma("GCC unroll 4") for (size_t i = 0; i < places; ++i) to[i] = read(from + low + i * step);
    };
    if (2 * word + 1 == order_.halves) {
      gather([](const uint8_t* at) { return Read<uint16_t>(at); });
    } else if (const int32_t gap = half_offsets_[2 * word + 1] - low; gap == 2) {
      gather([](const uint8_t* at) { return Read<uint32_t>(at); });
    } else {
      gather([gap](const uint8_t* at) { return Read<uint16_t>(at) | Read<uint16_t>(at + gap) << RunOrder::kHalfBits; });
    }
  }
}

}  // namespace bnnconv
