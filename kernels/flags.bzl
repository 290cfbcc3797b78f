"""The flags of every build. Bazel loads this file, and tools/build_library.py runs it as Python."""

COPTS = [
    "-std=c++17",
    "-O3",
    "-DNDEBUG",
    "-ffp-contract=off",  # a fused multiply-add would round differently from the reference
    "-fomit-frame-pointer",
    "-ffunction-sections",
    "-fvisibility=hidden",
    "-fvisibility-inlines-hidden",
    "-pthread",
    "-Wall",
    "-Wextra",
    "-Wno-psabi",
]

LINKOPTS = [
    "-pthread",
    "-Wl,--gc-sections",
]

SHARED_LINKOPTS = [
    "-Wl,-z,max-page-size=65536",  # a Pi 5 has 16 KiB pages, and the 32-bit linker allows for only 4 KiB
]

# Files that are not part of the library.
PROGRAM_SUFFIXES = ["_test.cc", "_bench.cc", "_fuzzer.cc", "_accelerator.cc"]
