// The custom ops that we run, and how each one's node becomes an Op.
#ifndef KERNELS_TFLITE_LAYERS_H_
#define KERNELS_TFLITE_LAYERS_H_

#include <cstdint>
#include <memory>
#include <string_view>
#include <vector>

#include "kernels/ops/op.h"
#include "kernels/ops/status.h"
#include "kernels/tflite/node_reader.h"

namespace bnnconv {

struct Layer {
  // Constants that the op points to, but which are not in the file as it needs them.
  std::vector<int32_t> derived_ints;
  std::vector<float> derived_floats;
  std::unique_ptr<Op> op;
  int shortcut_position = -1;  // among the node's inputs, if it has one
};

// docs/format.md defines these.
Status ReadConv(NodeReader& node, Layer* layer);
Status ReadSaturatingConv(NodeReader& node, Layer* layer);
Status ReadThreshold(NodeReader& node, Layer* layer);
Status ReadMaxPool(NodeReader& node, Layer* layer);
Status ReadReshape(NodeReader& node, Layer* layer);
Status ReadUnfold(NodeReader& node, Layer* layer);
Status ReadUnpack(NodeReader& node, Layer* layer);
Status ReadQuantize(NodeReader& node, Layer* layer);
Status ReadDequantize(NodeReader& node, Layer* layer);
Status ReadRescale(NodeReader& node, Layer* layer);

// Larq Compute Engine's ops, each a special case of one of ours.
Status ReadLceConv(NodeReader& node, Layer* layer);
Status ReadLceQuantize(NodeReader& node, Layer* layer);
Status ReadLceDequantize(NodeReader& node, Layer* layer);
Status ReadLceMaxPool(NodeReader& node, Layer* layer);

// What BUnpack and LceDequantize share.
Status ReadUnpackOf(int channels, NodeReader& node, Layer* layer);

inline constexpr int kFormatVersion = 1;

struct LayerKind {
  const char* name;
  Status (*read)(NodeReader& node, Layer* layer);
  size_t max_inputs;
  bool is_versioned;
};

inline constexpr LayerKind kLayerKinds[] = {
    {"BConv2d", ReadConv, 8, true},
    {"BConv2dInt8Sat", ReadSaturatingConv, 8, true},
    {"BThreshold", ReadThreshold, 3, true},
    {"BMaxPool2d", ReadMaxPool, 2, true},
    {"BReshape", ReadReshape, 2, true},
    {"BUnpack", ReadUnpack, 1, true},
    {"BQuantize", ReadQuantize, 3, true},
    {"BDequantize", ReadDequantize, 3, true},
    {"BRescale", ReadRescale, 6, true},
    {"BUnfold", ReadUnfold, 1, true},
    {"LceBconv2d", ReadLceConv, 5, false},
    {"LceQuantize", ReadLceQuantize, 1, false},
    {"LceDequantize", ReadLceDequantize, 1, false},
    {"LceBMaxPool2d", ReadLceMaxPool, 1, false},
};

inline const LayerKind* FindLayerKind(const char* name) {
  for (const LayerKind& kind : kLayerKinds) {
    if (name && std::string_view(name) == kind.name) return &kind;
  }
  return nullptr;
}

}  // namespace bnnconv

#endif  // KERNELS_TFLITE_LAYERS_H_
