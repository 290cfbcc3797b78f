load(":flags.bzl", "COPTS", "LINKOPTS", "PROGRAM_SUFFIXES")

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

cc_binary(
    name = "libbnnconv.so",
    linkopts = [
        "-Wl,-soname,libbnnconv.so",
        "-Wl,--version-script=$(location tflite/exports.lds)",
    ],
    linkshared = True,
    visibility = ["//visibility:public"],
    deps = [
        "tflite/exports.lds",
        ":tflite",
    ],
)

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
