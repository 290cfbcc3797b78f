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
Status ReadRealConv(NodeReader& node, Layer* layer);
Status ReadRealPool(NodeReader& node, Layer* layer);
Status ReadMultiBitConv(NodeReader& node, Layer* layer);
Status ReadMultiThreshold(NodeReader& node, Layer* layer);

// Larq Compute Engine's ops, each a special case of one of ours.
Status ReadLceConv(NodeReader& node, Layer* layer);
Status ReadLceQuantize(NodeReader& node, Layer* layer);
Status ReadLceDequantize(NodeReader& node, Layer* layer);
Status ReadLceMaxPool(NodeReader& node, Layer* layer);

// What BUnpack and LceDequantize share.
Status ReadUnpackOf(int channels, NodeReader& node, Layer* layer);

inline constexpr int kUnversioned = 0;

// A test holds each line to its record in spec/ops.py.
struct LayerKind {
  const char* name;
  Status (*read)(NodeReader& node, Layer* layer);
  size_t max_inputs;
  int newest_version;  // the last format version that changed the op
};

inline constexpr LayerKind kLayerKinds[] = {
    {"BConv2d", ReadConv, 8, 1},
    {"BConv2dInt8Sat", ReadSaturatingConv, 8, 1},
    {"BThreshold", ReadThreshold, 3, 1},
    {"BMaxPool2d", ReadMaxPool, 2, 1},
    {"BReshape", ReadReshape, 2, 2},
    {"BUnpack", ReadUnpack, 1, 1},
    {"BQuantize", ReadQuantize, 3, 1},
    {"BDequantize", ReadDequantize, 3, 1},
    {"BRescale", ReadRescale, 6, 1},
    {"BUnfold", ReadUnfold, 1, 1},
    {"BRealConv2d", ReadRealConv, 8, 2},
    {"BRealPool2d", ReadRealPool, 5, 2},
    {"BMultiBitConv2d", ReadMultiBitConv, 8, 2},
    {"BMultiThreshold", ReadMultiThreshold, 3, 2},
    {"LceBconv2d", ReadLceConv, 5, kUnversioned},
    {"LceQuantize", ReadLceQuantize, 1, kUnversioned},
    {"LceDequantize", ReadLceDequantize, 1, kUnversioned},
    {"LceBMaxPool2d", ReadLceMaxPool, 1, kUnversioned},
};

inline const LayerKind* FindLayerKind(const char* name) {
  for (const LayerKind& kind : kLayerKinds) {
    if (name && std::string_view(name) == kind.name) return &kind;
  }
  return nullptr;
}

}  // namespace bnnconv

#endif  // KERNELS_TFLITE_LAYERS_H_
