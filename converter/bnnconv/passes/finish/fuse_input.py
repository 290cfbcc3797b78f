"""Let a convolution do for itself what comes just before it: pad packed bits, or take a plain sign."""

from bnnconv.analysis import layout
from bnnconv.analysis.padding import with_padding
from bnnconv.graph import Graph, Op
from bnnconv.spec import ops
from bnnconv.spec.geometry import Window


def fuse_input(graph: Graph) -> None:
    for conv in graph.ops():
        if conv.kind in ops.CONVOLUTIONS:
            _take_padding(graph, conv)
            _take_sign(graph, conv)


def _take_padding(graph: Graph, conv: Op) -> None:
    pad, window = conv[0].made_by(*layout.PADS), Window.from_options(conv.options)
    if not pad or conv[0].dtype != "int32" or len(conv[0].shape) != 4 or layout.pad_value(pad) not in (0, -1):
        return
    value = -1 if layout.pad_value(pad) else 1  # a word of zeros is all +1
    if (not window.pads or conv.options.get("pad_value") == value) and (moved := with_padding(window, pad)):
        kept = {key: option for key, option in conv.options.items() if key not in window.to_options()}
        conv.options = kept | moved.to_options() | {"pad_value": value}
        graph.rewire(conv, "input", pad[0])


def _take_sign(graph: Graph, conv: Op) -> None:
    sign = conv[0].made_by(ops.THRESHOLD)
    if not sign or sign.get("flip") or sign["thresholds"].value.any() or not graph.only_consumer(sign.output):
        return
    if sign[0].channels != conv.options["channels"]:  # a file may read a word's spare bits as channels
        return
    # When nothing else needs a layer's wide output, packing it at once frees it sooner.
    if sign[0].producer is None or not graph.only_consumer(sign[0]):
        graph.rewire(conv, "input", sign[0])
