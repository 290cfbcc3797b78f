// A map micro-kernel with its constants, checked and laid out for it.
#ifndef KERNELS_OPS_CHANNEL_MAP_H_
#define KERNELS_OPS_CHANNEL_MAP_H_

#include <cstdint>
#include <vector>

#include "kernels/micro/kernels.h"
#include "kernels/ops/epilogue.h"
#include "kernels/ops/memory.h"
#include "kernels/ops/op.h"

namespace bnnconv {

template <class T>
Status CheckAffine(const AffineParams<T>& params, int channels);

// Call one Init function, once.
class ChannelMap {
 public:
  // The constants repeat `copies` times, so that rows too short to fill a vector can be mapped several as one.
  ChannelMap(const micro::Isa& isa, int channels, int copies = 1) : isa_(isa), channels_(channels), copies_(copies) {}
  ChannelMap(const ChannelMap&) = delete;
  ChannelMap& operator=(const ChannelMap&) = delete;

  // From sums. Every epilogue is monotone, so saturating them costs nothing: it only narrows the bounds.
  Status InitEpilogue(const EpilogueParams& params, DataType output_type, bool saturate);
  Status InitRescale(const EpilogueParams& params);
  Status InitAffine(micro::Map kernel, Span<float> multiplier, Span<float> offset);
  Status InitThreshold(Span<float> thresholds, Span<int32_t> flip);
  Status InitThreshold(Span<int32_t> int8_thresholds, Span<int32_t> flip);
  void InitSign(DataType input_type);
  void InitUnpack(DataType output_type, int8_t plus_one, int8_t minus_one);

  int channels() const { return channels_; }
  int copies() const { return copies_; }
  // Of an epilogue that gives bits, with the clip folded in. Otherwise null.
  const int32_t* sum_thresholds() const { return wide_thresholds_.empty() ? nullptr : wide_thresholds_.data(); }

  void Run(const micro::MapRows& rows) const { kernel_(constants_, rows); }

  // An epilogue on int32 sums. Each took tens of thousands of products, so scalar code is quick enough.
  void RunWide(const micro::MapRows& rows) const;

 private:
  Status InitSumThresholds(Span<int32_t> thresholds, bool saturate);
  Status InitFloat(const EpilogueParams& params, DataType output_type, bool saturate);
  Status InitFixed(const EpilogueParams& params, bool saturate);
  Status InitOutputBounds(const EpilogueParams& params, DataType output_type);
  void InitSumBounds();
  Status InitFlip(Span<int32_t> flip);

  template <class T, class F>
  Status InitAffineConstants(const AffineParams<T>& params, bool saturate, T min, T max, F affine);

  // Lays out value(channel), and then `spare` in the lanes that are left.
  template <class T, class F>
  const T* Keep(F value, T spare = {});

  const micro::Isa& isa_;
  int channels_, copies_;
  micro::Map kernel_ = nullptr;
  micro::MapConstants constants_ = {};
  std::vector<AlignedBytes> arrays_;
  std::vector<uint32_t> flip_;
  std::vector<int32_t> wide_thresholds_;
  DataType output_type_ = DataType::kBits;
  bool is_fixed_ = false;
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_CHANNEL_MAP_H_
