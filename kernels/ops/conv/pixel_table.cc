// Tables of partial sums whose lanes are pixels. They are built from a patch of the input, and serve every tap of
// every output, so this wins where the image is small and the outputs are many.
//
// An entry holds the patch with its border, row after row, so a tap is an offset into it. The upper half of the
// patch is in the low nibbles, and the lower half in the high ones.
#include <algorithm>
#include <cstring>
#include <limits>
#include <vector>

#include "kernels/ops/conv/runs.h"
#include "kernels/ops/conv/scheme.h"

namespace bnnconv {
namespace {

using micro::kMaxLanes;
using micro::kPatchEntryBytes;
using micro::kPatchLanes;
using micro::kPatchWindowBytes;
using micro::kRunBits;
using micro::kRunsPerByte;

constexpr int kPlaces = 2 * kPatchEntryBytes;
constexpr int kOutputsAtOnce = 512;  // their sums must stay in L2

struct Patch {
  int half_rows, columns, pitch;

  TileLimits limits() const { return {2 * half_rows, columns, std::numeric_limits<int>::max(), kMaxLanes}; }
};

// The shape that covers the image in the fewest patches, if any fits an entry.
std::optional<Patch> ChoosePatch(const Problem& problem) {
  const Axis &y = problem.y, &x = problem.x;
  std::optional<Patch> best;
  for (int columns = std::min(x.output, kPatchWindowBytes); columns > 0; --columns) {
    // Across a whole row, the padding that ends it can also begin the next.
    const int64_t shared = columns == x.output ? std::min({x.pad_before, x.pad_after, x.span() - 1}) : 0;
    const int pitch = columns + x.kernel - 1 - static_cast<int>(shared);
    const int reach = std::min(kPatchWindowBytes, kPatchEntryBytes - (y.kernel - 1) * pitch - (x.kernel - 1));
    if (reach < columns) continue;
    const Patch patch = {(reach - columns) / pitch + 1, columns, pitch};
    if (!best || patch.limits().CountTiles(problem) < best->limits().CountTiles(problem)) best = patch;
  }
  return best;
}

class PixelTableScheme : public Scheme {
 public:
  PixelTableScheme(const micro::Isa& isa, const Problem& problem)
      : kernel_(isa.pixel_table),
        filter_(problem.filter),
        passes_(DivideUp(filter_.group_channels, kRunBits)),
        outputs_(RoundUp(filter_.outputs, 8)),
        weights_(static_cast<size_t>(passes_) * filter_.taps * outputs_ + 2),
        bias_(outputs_) {
    for (int output = 0; output < filter_.outputs; ++output) {
      int odd_groups = 0;
      for (int pass = 0; pass < passes_; ++pass) {
        for (int first_tap = 0; first_tap < filter_.taps; first_tap += kRunsPerByte) {
          uint32_t* to = &weights_[WeightsAt(pass, first_tap, output)];
          for (int i = 0; i < TapsFrom(first_tap); ++i) {
            to[2 * i] = filter_.Bits(output, first_tap + i, pass * kRunBits, kRunBits);
            odd_groups += OddGroups(to[2 * i]);
          }
        }
      }
      bias_[output] = static_cast<int16_t>(filter_.depth() - 2 * odd_groups);
    }
  }

  void Reshape(const Problem& problem, const BandLayout& layout, int outputs, ScratchLayout& scratch) override {
    layout_ = layout;
    patch_ = ChoosePatch(problem).value_or(patch_);
    window_offsets_.resize(filter_.taps + 1);
    for (int tap = 0; tap < filter_.taps; ++tap) {
      window_offsets_[tap] = tap / problem.x.kernel * patch_.pitch + tap % problem.x.kernel;
    }
    // A window's unused lanes may reach past the last entry.
    scratch.Place(&tables_, micro::kRunTables * micro::kTableEntries * kPatchEntryBytes + kPatchWindowBytes);
    scratch.Place(&planes_, passes_ * micro::kRunPlanes * kPatchEntryBytes);
    scratch.Place(&sums_, std::min(outputs, kOutputsAtOnce) * kPatchLanes);
    scratch.Place(&transposed_, kPatchLanes * kMaxLanes);
  }

  void Convolve(const Tile& tile, const uint8_t* band, void* scratch, const TileWriter& writer) const override {
    int16_t parities[kPatchLanes];
    GatherPlanes(tile, band, planes_.In(scratch), parities);
    for (int first = tile.first_output; first < tile.end_output; first += kOutputsAtOnce) {
      const int outputs = std::min(kOutputsAtOnce, tile.end_output - first);
      for (int pass = 0; pass < passes_; ++pass) {
        const int tables = DivideUp(ChannelsOf(pass), micro::kGroupBits);
        kernel_.build(planes_.In(scratch) + pass * micro::kRunPlanes * kPatchEntryBytes, tables, tables_.In(scratch));
        for (int tap = 0; tap < filter_.taps; tap += kRunsPerByte) {
          kernel_.look_up({tables_.In(scratch), tables, &window_offsets_[tap], TapsFrom(tap),
                           &weights_[WeightsAt(pass, tap, first)], RoundUp(outputs, 8),
                           pass == 0 && tap == 0 ? parities : nullptr, sums_.In(scratch)});
        }
      }
      for (int done = 0; done < outputs; done += kMaxLanes) {
        Write(tile, sums_.In(scratch) + done * kPatchLanes, first + done, std::min(kMaxLanes, outputs - done),
              transposed_.In(scratch), writer);
      }
    }
  }

 private:
  int ChannelsOf(int pass) const { return std::min(kRunBits, filter_.group_channels - pass * kRunBits); }
  int TapsFrom(int first_tap) const { return std::min(kRunsPerByte, filter_.taps - first_tap); }

  size_t WeightsAt(int pass, int first_tap, int output) const {
    const size_t block = static_cast<size_t>(pass * filter_.taps + first_tap) * outputs_;
    return block + output / 2 * 2 * TapsFrom(first_tap) + output % 2;
  }

  void GatherPlanes(const Tile& tile, const uint8_t* band, uint8_t* planes, int16_t* parities) const {
    // Places outside the band repeat its edge. They feed unused lanes, or are padding that two rows share.
    const auto last_row = static_cast<int>(layout_.y.Places(tile.rows)) - 1;
    const auto last_column = static_cast<int>(layout_.x.Places(tile.columns)) - 1;
    int32_t offsets[kPlaces];
    for (int half = 0; half < 2; ++half) {
      for (int place = 0, row = half * patch_.half_rows, column = 0; place < kPatchEntryBytes; ++place) {
        offsets[half * kPatchEntryBytes + place] =
            layout_.Offset(std::min(row, last_row), std::min(column, last_column));
        if (++column == patch_.pitch) column = 0, ++row;
      }
    }
    int16_t odd_groups[kPlaces + kPatchWindowBytes] = {};
    for (int pass = 0; pass < passes_; ++pass) {
      const uint8_t* from = band + pass * kRunBits / 8;
      const uint32_t shift = pass * kRunBits % 8, mask = LowBits(ChannelsOf(pass));
      uint32_t runs[kPlaces];
      for (int place = 0; place < kPlaces; ++place) {
        uint64_t bits = 0;
        std::memcpy(&bits, from + offsets[place], sizeof bits);
        runs[place] = static_cast<uint32_t>(bits >> shift) & mask;
      }
      for (int place = 0; place < kPlaces; ++place) {
        odd_groups[place] = static_cast<int16_t>(odd_groups[place] + OddGroups(runs[place]));
      }
      SpreadRuns(runs, kPatchEntryBytes, planes + pass * micro::kRunPlanes * kPatchEntryBytes);
    }
    std::fill_n(parities, kPatchLanes, 0);
    for (int tap = 0; tap < filter_.taps; ++tap) {
      for (int half = 0; half < 2; ++half) {
        int16_t* to = parities + half * kPatchWindowBytes;
        const int16_t* from = odd_groups + half * kPatchEntryBytes + window_offsets_[tap];
        for (int i = 0; i < kPatchWindowBytes; ++i) to[i] = static_cast<int16_t>(to[i] + 2 * from[i]);
      }
    }
  }

  void Write(const Tile& tile, const int16_t* sums, int first_output, int outputs, int16_t* transposed,
             const TileWriter& writer) const {
    kernel_.transpose(sums, RoundUp(outputs, 8), &bias_[first_output], transposed);
    for (int row = 0; row < tile.rows; ++row) {
      const int lane = row / patch_.half_rows * kPatchWindowBytes + row % patch_.half_rows * patch_.pitch;
      writer.Write<int16_t>(row * tile.columns,
                            {transposed + lane * kMaxLanes, kMaxLanes, tile.columns, first_output, outputs});
    }
  }

  micro::PixelTableKernel kernel_;
  Filter filter_;
  int passes_, outputs_;
  std::vector<uint32_t> weights_;  // [pass][taps that fit a byte][pair of outputs][tap][2]
  std::vector<int16_t> bias_;
  BandLayout layout_;
  Patch patch_ = {};
  std::vector<int32_t> window_offsets_;
  ScratchArray<uint8_t> tables_, planes_;
  ScratchArray<int16_t> sums_, transposed_;
};

std::optional<Plan> PlanPixelTable(const micro::Isa& isa, const Problem& problem) {
  const Filter& filter = problem.filter;
  const auto is_plain = [](const Axis& axis) { return axis.stride == 1 && axis.dilation == 1; };
  if (filter.groups > 1 || filter.is_wide() || !is_plain(problem.y) || !is_plain(problem.x)) return std::nullopt;
  const std::optional<Patch> patch = ChoosePatch(problem);
  if (!patch) return std::nullopt;

  const double passes = DivideUp(filter.group_channels, kRunBits), outputs = RoundUp(filter.outputs, 8);
  const double full_passes = DivideUp(filter.group_channels, micro::kGroupBits) / double{micro::kRunTables};
  // Relative to a run, for the sums after each pass and for transposing them.
  constexpr double kSums = 1.5, kTranspose = 4;
  const double runs = outputs * (full_passes * filter.taps + kSums * passes + kTranspose);
  const double builds = full_passes * DivideUp(filter.outputs, kOutputsAtOnce);
  return Plan{patch->limits().CountTiles(problem) * (runs * isa.costs.pixel_run + builds * isa.costs.pixel_build),
              passes * filter.taps * outputs * sizeof(uint32_t), patch->limits()};
}

}  // namespace

const Variant kPixelTableVariant = {"pixel_table",
                                    [](const micro::Isa& isa) { return isa.pixel_table.look_up != nullptr; },
                                    PlanPixelTable, CreateScheme<PixelTableScheme>};

}  // namespace bnnconv
