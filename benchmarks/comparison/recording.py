"""Runs a file and keeps chosen tensors. As a script it does so on an emulated board, which has no bnnconv.

recording.py LIBRARY FILE.tflite INPUT.npy OUTPUT.npz TENSOR...
"""

import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

try:
    from ai_edge_litert import interpreter as stock
except ImportError:
    from tflite_runtime import interpreter as stock


def record(library: str, file: str, x: Any, tensors: Iterable[int]) -> dict[str, Any]:
    """Return the tensors by index, and as "output" and "usual output" the result with and without keeping them."""

    def run(**options: Any) -> Any:
        interpreter = stock.Interpreter(file, experimental_delegates=[stock.load_delegate(library)], **options)
        interpreter.allocate_tensors()
        interpreter.set_tensor(interpreter.get_input_details()[0]["index"], x)
        interpreter.invoke()
        return interpreter

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that XNNPACK's inner tensors are not kept
        kept = run(experimental_preserve_all_tensors=True, experimental_op_resolver_type=stock.OpResolverType.BUILTIN)
    output = kept.get_output_details()[0]["index"]
    outputs = {"output": kept.get_tensor(output), "usual output": run().get_tensor(output)}
    return {str(index): kept.get_tensor(index) for index in tensors} | outputs


if __name__ == "__main__":
    library_path, model, source, destination, *indices = sys.argv[1:]
    np.savez(destination, **record(library_path, model, np.load(source), map(int, indices)))
