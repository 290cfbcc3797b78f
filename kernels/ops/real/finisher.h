// What every real-valued scheme does with its sums: pools them, runs the epilogue, and writes pixels of channels.
#ifndef KERNELS_OPS_REAL_FINISHER_H_
#define KERNELS_OPS_REAL_FINISHER_H_

#include <cstdint>
#include <vector>

#include "kernels/ops/memory.h"
#include "kernels/ops/real/layout.h"
#include "kernels/ops/real_conv.h"

namespace bnnconv {

// For RealProblem::has_ties. The constants have been checked.
bool HasTies(const RealConvParams& params, const RealProblem& problem);

class Finisher {
 public:
  Finisher(const micro::RealKernels& kernels, DataType type) : kernels_(kernels), type_(type) {}

  Status Init(const RealConvParams& params);
  DataType type() const { return type_; }
  int output_planes() const { return static_cast<int>(epilogues_.size()); }

  // `problem` must outlive the runs.
  void Reshape(const RealProblem& problem, const RealLayout& layout, ScratchLayout& scratch);

  // Takes a tile's blocks of outputs in order, and may change their sums.
  void Finish(const RealTile& tile, int first_output, int end_output, uint8_t* sums, void* scratch, void* output) const;

 private:
  // One for each plane of packed bits.
  struct Epilogue {
    std::vector<micro::RealConstants> constants;
    std::vector<uint32_t> flip;
    // Finished words wait as [word][row][pixel of the fold][lane] until they fill a cache line of each pixel.
    ScratchArray<uint8_t> words;
  };

  Epilogue EpilogueOf(const RealConvParams& params, size_t plane) const;
  int64_t ColumnOffset(int column) const;
  void Pad(const RealTile& tile, uint8_t* sums) const;
  void Write(const RealTile& tile, int first_output, int end_output, const uint8_t* words, void* output) const;
  void WriteRun(const uint8_t* words, int pixels, size_t bytes, uint8_t* to, size_t step) const;

  const micro::RealKernels& kernels_;
  DataType type_;
  void (*finish_)(const micro::FinishArgs&) = nullptr;
  int word_shift_ = 0;  // a word holds two to this power of outputs
  std::vector<Epilogue> epilogues_;

  const RealProblem* problem_ = nullptr;
  RealLayout layout_;
  std::vector<int32_t> taps_;  // [pixel of the fold][tap]
  std::vector<micro::Spot> spots_;
  int row_vectors_ = 0;
  size_t run_bytes_ = 0, plane_stride_ = 0;
};

}  // namespace bnnconv

#endif  // KERNELS_OPS_REAL_FINISHER_H_
