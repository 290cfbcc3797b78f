// The input's side of the channel tables: each pixel's window, gathered from the band as planes of runs.
//
// A window is gathered as words. The low 30 bits of each are a run, and the top two go to extra runs. If the kernel
// slides, only a column of the window is gathered, and as many pixels share it as the kernel is wide.
#ifndef KERNELS_OPS_CONV_GATHERED_RUNS_H_
#define KERNELS_OPS_CONV_GATHERED_RUNS_H_

#include <cstdint>
#include <vector>

#include "kernels/micro/kernels.h"
#include "kernels/ops/conv/band.h"
#include "kernels/ops/memory.h"

namespace bnnconv {

// How a window is cut into runs. A word is two halves, so that narrow layers waste few bits.
struct RunOrder {
  static constexpr int kHalfBits = 16;

  explicit RunOrder(const Problem& problem);

  int Tap(int half) const { return half / tap_halves * shared; }
  int Channel(int half) const { return half % tap_halves * kHalfBits; }

  bool slides;
  bool is_ternary;
  int shared;  // how many pixels read each word
  int tap_halves, halves, words, runs;
  int planes;  // the runs, and empty ones that fill the last pass
};

// A plane holds one run for each place. Places follow the tile's rows, with a gap after each if the kernel slides.
class GatheredRuns {
 public:
  GatheredRuns(const micro::ChannelTableKernel& kernel, const RunOrder& order) : kernel_(kernel), order_(order) {}

  void Reshape(const Problem& problem, const BandLayout& layout, ScratchLayout& scratch);
  void Gather(int rows, const uint8_t* band, void* scratch) const;

  size_t pitch() const { return pitch_; }
  size_t lead() const { return order_.shared - 1; }  // places before that of the first pixel's last run
  size_t Places(int rows) const { return (rows - 1) * pitch_ + layout_.tile_columns + lead(); }
  size_t room() const { return RoundUp(Places(layout_.tile_rows) + micro::kSparePlaces, 16); }

  const uint32_t* Plane(int run, void* scratch) const { return runs_.In(scratch) + plane_offsets_[run]; }
  const int16_t* Parities(void* scratch) const { return parities_.In(scratch); }

 private:
  void GatherRow(const uint8_t* from, size_t places, uint32_t* runs) const;

  const micro::ChannelTableKernel& kernel_;
  const RunOrder& order_;
  BandLayout layout_;
  size_t pitch_ = 0;
  int own_words_ = 0, rows_below_ = 0;  // the words that have planes to themselves, and how far those go past the tile
  std::vector<int32_t> half_offsets_, plane_offsets_;
  ScratchArray<uint32_t> runs_, odd_groups_;
  ScratchArray<int16_t> parities_;
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_CONV_GATHERED_RUNS_H_
