alias(
    name = "bnnconv",
    actual = "//kernels:libbnnconv.so",
    visibility = ["//visibility:public"],
)
