"""Run stored cases on every kernel of a library, and print the kernels and the mismatches as JSON.

    python run_cases.py [--library LIBRARY] CASES.tflite...

It is a program so that it can run on an emulated Pi or under a sanitizer, with only NumPy and the stock runtime.
"""

import argparse
import ctypes
import json
import os
from pathlib import Path

import numpy as np

from bnnconv.runtime import library_path, stock
from bnnconv.spec.reference import lies_between


def kernels_of(library):
    isa, kernel, found = ctypes.c_char_p(), ctypes.c_char_p(), []
    while ctypes.CDLL(library).bnnconv_kernel(ctypes.c_size_t(len(found)), ctypes.byref(isa), ctypes.byref(kernel)):
        found.append((isa.value.decode(), kernel.value.decode()))
    return found


def run(interpreter, feeds):
    interpreter.allocate_tensors()
    for details, feed in zip(interpreter.get_input_details(), feeds, strict=True):
        interpreter.set_tensor(details["index"], feed)
    interpreter.invoke()
    return [interpreter.get_tensor(details["index"]) for details in interpreter.get_output_details()]


def is_as_stored(output, stored, index):
    expected = stored[f"expected{index}"]
    return lies_between(output, expected, stored.get(f"upper{index}", expected))


def main(library, files):
    kernels, mismatches, compared = kernels_of(library), [], 0
    for number, file in enumerate(files):
        stored = dict(np.load(file.with_suffix(".npz")))
        feeds = [value for name, value in stored.items() if name.startswith("feed")]
        for turn, (isa, kernel) in enumerate(kernels):
            os.environ.update(BNNCONV_ISA=isa, BNNCONV_KERNEL=kernel)
            threads = 1 + (number + turn) % 4
            delegates = [stock.load_delegate(library)]
            model = file.read_bytes()
            interpreter = stock.Interpreter(model_content=model, experimental_delegates=delegates, num_threads=threads)
            for index, output in enumerate(run(interpreter, feeds)):
                compared += 1
                if not is_as_stored(output, stored, index):
                    mismatches.append(f"{isa}/{kernel}, {threads} threads, {file.stem}: {stored['names'][index]}")
    print(json.dumps({"kernels": kernels, "compared": compared, "mismatches": mismatches}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--library", default=library_path())
    parser.add_argument("files", nargs="+", type=Path)
    main(**vars(parser.parse_args()))
