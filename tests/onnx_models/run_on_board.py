"""Runs each .tflite file in a folder on the first array of its .npz, and holds its outputs to the others."""

import sys
from pathlib import Path

import numpy as np

import bnnconv

files = sorted(Path(sys.argv[1]).glob("*.tflite"))
for file in files:
    x, *expected = np.load(file.with_suffix(".npz")).values()
    interpreter = bnnconv.Interpreter(file)
    index = interpreter.get_input_details()[0]["index"]
    interpreter.resize_tensor_input(index, x.shape)
    interpreter.allocate_tensors()
    interpreter.set_tensor(index, x)
    interpreter.invoke()
    for detail, y in zip(interpreter.get_output_details(), expected, strict=True):
        margin = 1e-4 * np.abs(y.astype(float)).max() + 1e-6
        np.testing.assert_allclose(interpreter.get_tensor(detail["index"]), y, 1e-4, margin, err_msg=file.name)
print(len(files))
