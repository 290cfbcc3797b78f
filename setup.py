"""What pyproject.toml cannot say: how the library is built, and what depends on the machine it is built for."""

import platform
import runpy
import shutil
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

builder = runpy.run_path("tools/build_library.py")
MACHINE = builder["target_machine"]()

# Said before the kernels are built, which takes minutes on a Pi.
if platform.machine() == "armv6l":
    raise SystemExit(
        "bnnconv: no TFLite runtime for Python exists for the Pi 1 or the first Pi Zero. For C and C++, "
        "`python3 tools/build_library.py libbnnconv.so` builds the library, which runs its portable kernels there."
    )
if MACHINE == "armv7l" and sys.maxsize < 2**32 and sys.version_info >= (3, 12):
    raise SystemExit(
        "bnnconv: the TFLite runtime for 32-bit ARM needs Python 3.11 or older. `tools/python311-venv ~/bnnconv-env` "
        "makes an environment with it; see docs/deploying.md. The 64-bit system has no such limit."
    )

# An environment marker cannot tell the machine: it calls a 32-bit Pi with a 64-bit kernel aarch64.
# The 32-bit wheel installs on a Python that is too new, so that importing it can say what to do, which pip cannot.
RUNTIME = (
    ["tflite-runtime==2.14.0; python_version < '3.12'", "numpy>=1.23,<2; python_version < '3.12'"]
    if MACHINE == "armv7l"
    else ["ai-edge-litert>=2.4.1,<3", "numpy>=1.23", "flatbuffers>=23.5"]
)
LIBRARY = Extension("bnnconv.libbnnconv", builder["sources"]())
ACCELERATOR = Extension("bnnconv.libLiteRtGpuAccelerator", [builder["ACCELERATOR_SOURCE"]])


class BuildLibrary(build_ext):
    def get_ext_filename(self, fullname: str) -> str:
        return fullname.replace(".", "/") + ".so"

    def build_extension(self, ext: Extension) -> None:
        library = Path(self.get_ext_fullpath(LIBRARY.name))
        if ext is ACCELERATOR:
            builder["build_accelerator"](library)
        else:
            shutil.copy("kernels/tflite/bnnconv.h", builder["build"](library).parent)


class WheelForEveryPython(bdist_wheel):
    """The libraries use no Python API."""

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", f"linux_{MACHINE}"


setup(
    install_requires=RUNTIME,
    ext_modules=[LIBRARY, ACCELERATOR],
    cmdclass={"build_ext": BuildLibrary, "bdist_wheel": WheelForEveryPython},
)
