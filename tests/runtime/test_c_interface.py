"""The public header and the example, from C and C++."""

import ctypes
from pathlib import Path

import pytest

from bnnconv.runtime import instruction_set, library_path
from bnnconv.spec import ops

# Debian 12 and 13 have no TFLite library or header, so there the example is only compiled, against these.
C_API = """
#include <cstddef>
struct TfLiteModel; struct TfLiteInterpreter; struct TfLiteInterpreterOptions; struct TfLiteTensor;
enum TfLiteStatus { kTfLiteOk = 0 };
enum TfLiteType { kTfLiteFloat32 = 1 };
extern "C" {
TfLiteModel* TfLiteModelCreateFromFile(const char*);
void TfLiteModelDelete(TfLiteModel*);
TfLiteInterpreterOptions* TfLiteInterpreterOptionsCreate();
void TfLiteInterpreterOptionsDelete(TfLiteInterpreterOptions*);
void TfLiteInterpreterOptionsAddDelegate(TfLiteInterpreterOptions*, struct TfLiteDelegate*);
void TfLiteInterpreterOptionsSetNumThreads(TfLiteInterpreterOptions*, int);
TfLiteInterpreter* TfLiteInterpreterCreate(const TfLiteModel*, const TfLiteInterpreterOptions*);
void TfLiteInterpreterDelete(TfLiteInterpreter*);
TfLiteStatus TfLiteInterpreterAllocateTensors(TfLiteInterpreter*);
TfLiteStatus TfLiteInterpreterInvoke(TfLiteInterpreter*);
TfLiteTensor* TfLiteInterpreterGetInputTensor(const TfLiteInterpreter*, int);
const TfLiteTensor* TfLiteInterpreterGetOutputTensor(const TfLiteInterpreter*, int);
TfLiteStatus TfLiteTensorCopyFromBuffer(TfLiteTensor*, const void*, size_t);
TfLiteType TfLiteTensorType(const TfLiteTensor*);
void* TfLiteTensorData(const TfLiteTensor*);
size_t TfLiteTensorByteSize(const TfLiteTensor*);
}
"""
STRICT = ["-Wall", "-Wextra", "-Wpedantic", "-Werror"]


def test_a_c_program_finds_every_op(run, root, require_tool, tmp_path):
    folder = Path(library_path()).parent
    flags = ["-std=c99", *STRICT, f"-I{root}/kernels/tflite", f"-L{folder}", f"-Wl,-rpath,{folder}"]
    run(require_tool("cc"), root / "examples/bazel/list_ops.c", *flags, "-lbnnconv", "-o", "main", cwd=tmp_path)
    isa, *names = run(tmp_path / "main").split()
    assert (isa, names) == (instruction_set(), [*ops.INPUTS, *ops.LCE_OPS])


@pytest.mark.parametrize("name", [b"Add", None])
def test_an_unknown_op_has_no_registration(name):
    find = ctypes.CDLL(library_path()).bnnconv_op_registration
    find.restype = ctypes.c_void_p
    assert find(name) is None


def test_the_example_compiles(run, root, require_tool, tmp_path):
    (header := tmp_path / "tensorflow/lite/c/c_api.h").parent.mkdir(parents=True)
    header.write_text(C_API)
    includes = [f"-I{tmp_path}", f"-I{root}/kernels/tflite"]
    run(require_tool("c++"), "-std=c++17", *STRICT, *includes, "-fsyntax-only", root / "examples/classify.cc")
