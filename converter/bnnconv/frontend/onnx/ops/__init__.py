"""ONNX's ops as builtins. Each function takes a node's inputs by position and its attributes by name."""

from collections.abc import Callable
from typing import Any

from bnnconv.frontend.onnx import qonnx
from bnnconv.frontend.onnx.ops import arithmetic, layers, pools, rearranging, reductions, resizing

OPS: dict[str, Callable[..., Any]] = {
    **arithmetic.OPS,
    **layers.OPS,
    **rearranging.OPS,
    **pools.OPS,
    **qonnx.OPS,
    **reductions.OPS,
    **resizing.OPS,
}
