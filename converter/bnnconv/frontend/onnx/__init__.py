"""The front end for ONNX models, and through them for PyTorch's. It needs the onnx package, and no TensorFlow."""

from bnnconv.errors import ConversionError

try:
    import onnx  # noqa: F401
except ModuleNotFoundError as error:
    raise ConversionError('an ONNX or PyTorch model needs the onnx package: pip install "bnnconv[onnx]"') from error

from bnnconv.frontend.onnx.files import load, parse
from bnnconv.frontend.onnx.reader import read

__all__ = ["load", "parse", "read"]
