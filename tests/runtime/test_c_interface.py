"""The public header and the example, from C and C++."""

from pathlib import Path

from bnnconv.runtime import instruction_set, library_path
from bnnconv.spec import ops

LIST_OPS = """
#include <stdio.h>
#include "bnnconv.h"

int main(void) {
  struct TfLiteDelegate* delegate = tflite_plugin_create_delegate(NULL, NULL, 0, NULL);
  if (!delegate || bnnconv_op_registration("Add") || bnnconv_op_registration(NULL)) return 1;
  tflite_plugin_destroy_delegate(delegate);
  puts(bnnconv_isa());
  for (size_t i = 0; bnnconv_op_registration(bnnconv_op_name(i)); ++i) puts(bnnconv_op_name(i));
  return 0;
}
"""

# No package ships TFLite's C library or its header, so the example is compiled against these declarations.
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
    (tmp_path / "main.c").write_text(LIST_OPS)
    folder = Path(library_path()).parent
    flags = ["-std=c99", *STRICT, f"-I{root}/kernels/tflite", f"-L{folder}", f"-Wl,-rpath,{folder}"]
    run(require_tool("cc"), "main.c", *flags, "-lbnnconv", "-o", "main", cwd=tmp_path)
    assert run(tmp_path / "main").split() == [instruction_set(), *ops.INPUTS, *ops.LCE_OPS]


def test_the_example_compiles(run, root, require_tool, tmp_path):
    (header := tmp_path / "tensorflow/lite/c/c_api.h").parent.mkdir(parents=True)
    header.write_text(C_API)
    includes = [f"-I{tmp_path}", f"-I{root}/kernels/tflite"]
    run(require_tool("c++"), "-std=c++17", *STRICT, *includes, "-fsyntax-only", root / "examples/classify.cc")
