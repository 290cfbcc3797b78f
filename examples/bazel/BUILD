load("@rules_cc//cc:defs.bzl", "cc_binary")

cc_binary(
    name = "list_ops",
    srcs = ["list_ops.c"],
    deps = ["@bnnconv//kernels"],
)
