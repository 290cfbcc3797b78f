// Runs a block of a map over rows of channels.
//
// A block is built from the constants and its first channel, and keeps them in registers. It has kLanes, kInputBits
// and kOutputBits, and is called with (input, shortcut, output). Packed bits come one word to a block.
#ifndef KERNELS_MICRO_GENERIC_SWEEP_H_
#define KERNELS_MICRO_GENERIC_SWEEP_H_

#include "kernels/micro/generic/common.h"

namespace bnnconv::micro::BNNCONV_SIMD {

// Copies up to 2 * kPiece bytes as two pieces that may overlap, which is much quicker than calling memcpy.
template <size_t kPiece>
BNNCONV_INLINE void CopyShort(const uint8_t* from, size_t bytes, uint8_t* to) {
  if (bytes >= kPiece) {
    std::memcpy(to, from, kPiece);
    std::memcpy(to + bytes - kPiece, from + bytes - kPiece, kPiece);
  } else if constexpr (kPiece > 1) {
    CopyShort<kPiece / 2>(from, bytes, to);
  }
}

template <class Block>
BNNCONV_INLINE void SweepPartialBlock(const Block& block, const MapRows& rows, int first_row, int end_row,
                                      int channel) {
  constexpr size_t kInputBytes = Block::kLanes * Block::kInputBits / 8;
  constexpr size_t kOutputBytes = Block::kLanes * Block::kOutputBits / 8;
  const size_t lanes = rows.channels - channel;
  const size_t input_bytes = Block::kInputBits == 1 ? kInputBytes : lanes * Block::kInputBits / 8;
  const size_t output_bytes = lanes * Block::kOutputBits / 8;
  uint8_t input_copy[kInputBytes] = {}, shortcut_copy[kOutputBytes] = {}, output_copy[kOutputBytes];
  for (int row = first_row; row < end_row; ++row) {
    // Reading on into the next rows is harmless, so only the last few are copied.
    const size_t later_rows = rows.rows - 1 - row;
    const uint8_t* input =
        static_cast<const uint8_t*>(rows.input) + row * rows.input_stride + channel * Block::kInputBits / 8;
    if (input_bytes + later_rows * rows.input_stride < kInputBytes) {
      input = static_cast<const uint8_t*>(std::memcpy(input_copy, input, input_bytes));
    }
    const size_t at = row * rows.output_stride + channel * Block::kOutputBits / 8;
    const uint8_t* shortcut = rows.shortcut ? static_cast<const uint8_t*>(rows.shortcut) + at : shortcut_copy;
    if (rows.shortcut && output_bytes + later_rows * rows.output_stride < kOutputBytes) {
      shortcut = static_cast<const uint8_t*>(std::memcpy(shortcut_copy, shortcut, output_bytes));
    }
    uint8_t* output = static_cast<uint8_t*>(rows.output) + at;
    if constexpr (Block::kOutputBits == 1) {
      block(input, shortcut, output);
    } else {
      block(input, shortcut, output_copy);
      CopyShort<kOutputBytes / 2>(output_copy, output_bytes, output);
    }
  }
}

// All rows are read before any is written, so that the compiler can interleave them for a core that runs in order.
template <int kRows, class Block>
BNNCONV_INLINE void SweepTogether(const Block& block, const MapRows& rows, const uint8_t*& input,
                                  const uint8_t*& shortcut, uint8_t*& output) {
  constexpr int kOutputBytes = Block::kLanes * Block::kOutputBits / 8;
  uint8_t results[kRows][kOutputBytes];
  BNNCONV_UNROLL for (int i = 0; i < kRows; ++i, input += rows.input_stride, shortcut += rows.output_stride) {
    block(input, shortcut, results[i]);
  }
  BNNCONV_UNROLL for (int i = 0; i < kRows; ++i, output += rows.output_stride) {
    if constexpr (kOutputBytes < kVectorBytes) std::memcpy(output, results[i], kOutputBytes);
    BNNCONV_UNROLL for (int v = 0; v < kOutputBytes / kVectorBytes; ++v) Store(Load<U8>(results[i], v), output, v);
  }
}

template <class Block>
void Sweep(const MapConstants& constants, const MapRows& arguments) {
  // Enough rows to pay for loading a block's constants, and few enough to stay in L1 for the next block.
  constexpr int kRowsAtOnce = 16;
  constexpr int kTogether = kVectorRegisters / (std::max(Block::kInputBits, Block::kOutputBits) > 16 ? 16 : 8);
  const MapRows rows = arguments;  // a copy, which no store can alias
  const auto* input = static_cast<const uint8_t*>(rows.input);
  auto* output = static_cast<uint8_t*>(rows.output);
  const auto* shortcut = rows.shortcut ? static_cast<const uint8_t*>(rows.shortcut) : output;
  for (int first_row = 0, end_row = 0; first_row < rows.rows; first_row = end_row) {
    end_row = rows.rows - first_row < 2 * kRowsAtOnce ? rows.rows : first_row + kRowsAtOnce;
    for (int channel = 0; channel < rows.channels; channel += Block::kLanes) {
      const Block block(constants, rows.first_channel + channel);
      if (rows.channels - channel < Block::kLanes) {
        SweepPartialBlock(block, rows, first_row, end_row, channel);
        break;
      }
      const size_t at = first_row * rows.output_stride + channel * Block::kOutputBits / 8;
      const uint8_t* from = input + first_row * rows.input_stride + channel * Block::kInputBits / 8;
      const uint8_t* beside = shortcut + at;
      uint8_t* to = output + at;
      int left = end_row - first_row;
      for (; left >= kTogether; left -= kTogether) SweepTogether<kTogether>(block, rows, from, beside, to);
      for (; left > 0; --left) SweepTogether<1>(block, rows, from, beside, to);
    }
  }
}

template <class Plain, class WithShortcut>
void SweepEither(const MapConstants& constants, const MapRows& rows) {
  (rows.shortcut ? Sweep<WithShortcut> : Sweep<Plain>)(constants, rows);
}

}  // namespace bnnconv::micro::BNNCONV_SIMD

#endif  // KERNELS_MICRO_GENERIC_SWEEP_H_
