// What the schemes that XOR and count have in common.
#ifndef KERNELS_OPS_CONV_COUNTING_H_
#define KERNELS_OPS_CONV_COUNTING_H_

#include <cstdint>
#include <vector>

#include "kernels/ops/conv/scheme.h"

namespace bnnconv {

class CountingConvolver : public Convolver {
 public:
  static TileLimits Limits(const Problem& problem);

  void Reshape(const Problem& problem, const BandLayout& layout, ScratchLayout& scratch) override;
  void Convolve(const Tile& tile, const uint8_t* band, void* scratch, const TileWriter& writer) const override;

 protected:
  // Wide sums are counted in slices of at most this many bits, each of which fits int16.
  static constexpr int kSliceBits = 1 << 14;

  // A tap has `tap_terms` terms, `term_bytes` apart in the band.
  CountingConvolver(const Filter& filter, int block_outputs, int tap_terms, int term_bytes)
      : filter_(filter), block_outputs_(block_outputs), tap_terms_(tap_terms), term_bytes_(term_bytes) {}

  // Runs the kernel on the block from `first_output`: once, or if `wide` is set in slices, with AddSlice after each.
  // `args` has all the terms, and no weights.
  virtual void CountBlock(micro::CountArgs args, int first_output, int32_t* wide) const = 0;

  // Narrows `args` to at most `count` of its terms.
  static micro::CountArgs Slice(micro::CountArgs args, int first, int count, size_t term_weight_bytes);
  static void AddSlice(const micro::CountArgs& args, int32_t* wide);

  const Filter& filter() const { return filter_; }
  int terms() const { return filter_.taps * tap_terms_; }

 private:
  Filter filter_;
  int block_outputs_, tap_terms_, term_bytes_;
  BandLayout layout_;
  std::vector<int32_t> term_offsets_;
  ScratchArray<int32_t> pixel_offsets_, wide_sums_;
  ScratchArray<int16_t> sums_;
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_CONV_COUNTING_H_
