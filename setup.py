"""What pyproject.toml cannot say: how the library is built, and what depends on the machine it is built for."""

import runpy
import shutil
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

builder = runpy.run_path("tools/build_library.py")
MACHINE = builder["target_machine"]()

# An environment marker would not do: it calls a 32-bit Pi with a 64-bit kernel aarch64.
RUNTIME = (
    ["tflite-runtime==2.14.0", "numpy>=1.23,<2"]
    if MACHINE == "armv7l"
    else ["ai-edge-litert>=2.4.1,<3", "numpy>=1.23", "flatbuffers>=23.5"]
)


class BuildLibrary(build_ext):
    def get_ext_filename(self, fullname: str) -> str:
        return fullname.replace(".", "/") + ".so"

    def build_extension(self, ext: Extension) -> None:
        library = builder["build"](Path(self.get_ext_fullpath(ext.name)))
        shutil.copy("kernels/tflite/bnnconv.h", library.parent)


class WheelForEveryPython(bdist_wheel):
    """The library uses no Python API."""

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", f"linux_{MACHINE}"


setup(
    install_requires=RUNTIME,
    ext_modules=[Extension("bnnconv.libbnnconv", builder["sources"]())],
    cmdclass={"build_ext": BuildLibrary, "bdist_wheel": WheelForEveryPython},
)
