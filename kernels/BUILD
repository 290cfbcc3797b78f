load("@rules_cc//cc:defs.bzl", "cc_binary", "cc_library", "cc_test")
load(":flags.bzl", "COPTS", "LINKOPTS", "PROGRAM_SUFFIXES", "SHARED_LINKOPTS")

# Each layer sees only the one below it.
LAYERS = [
    ("micro", []),
    ("ops", [":micro"]),
    ("tflite", [":ops"]),
]

[
    cc_library(
        name = layer,
        srcs = glob(
            [layer + "/**/*.cc"],
            exclude = ["**/*" + suffix for suffix in PROGRAM_SUFFIXES],
        ),
        hdrs = glob(
            [layer + "/**/*.h"],
            exclude = ["**/*_testing.h"],
        ),
        copts = COPTS,
        linkopts = LINKOPTS,
        linkstatic = True,
        deps = below,
        alwayslink = True,
    )
    for layer, below in LAYERS
]

# For other projects, which include "bnnconv.h".
cc_library(
    name = "kernels",
    hdrs = ["tflite/bnnconv.h"],
    strip_include_prefix = "tflite",
    visibility = ["//visibility:public"],
    deps = [":tflite"],
)

[
    cc_binary(
        name = name,
        srcs = sources,
        additional_linker_inputs = ["tflite/exports.lds"],
        copts = COPTS,
        linkopts = SHARED_LINKOPTS + [
            "-Wl,-soname," + name,
            "-Wl,--version-script=$(location tflite/exports.lds)",
        ],
        linkshared = True,
        visibility = ["//visibility:public"],
        deps = [":tflite"],
    )
    for name, sources in [
        ("libbnnconv.so", []),
        ("libLiteRtGpuAccelerator.so", ["tflite/litert_accelerator.cc"]),
    ]
]

[
    cc_test(
        name = source[:-len(".cc")],
        srcs = [source] + glob(["**/*_testing.h"]),
        copts = COPTS,
        deps = [":tflite"],
    )
    for source in glob(["**/*_test.cc"])
]

[
    cc_binary(
        name = source[:-len(".cc")],
        srcs = [source] + glob(["**/*_testing.h"]),
        copts = COPTS,
        tags = ["manual"],
        deps = [":tflite"],
    )
    for source in glob(["**/*_bench.cc"])
]
