# Debian's cross compilers, for --config=aarch64 and --config=armv7.

load("@bazel_tools//tools/cpp:unix_cc_toolchain_config.bzl", "cc_toolchain_config")

TRIPLES = {
    "aarch64": "aarch64-linux-gnu",
    "armv7": "arm-linux-gnueabihf",
}

TOOLS = "ar cpp dwp gcc gcov ld llvm-cov nm objcopy objdump strip".split(" ")

filegroup(name = "nothing")

cc_toolchain_suite(
    name = "cross",
    tags = ["manual"],
    toolchains = {cpu: cpu for cpu in TRIPLES},
    visibility = ["//visibility:public"],
)

[
    cc_toolchain(
        name = cpu,
        all_files = ":nothing",
        compiler_files = ":nothing",
        dwp_files = ":nothing",
        linker_files = ":nothing",
        objcopy_files = ":nothing",
        strip_files = ":nothing",
        tags = ["manual"],
        toolchain_config = cpu + "_config",
    )
    for cpu in TRIPLES
]

[
    cc_toolchain_config(
        name = cpu + "_config",
        abi_libc_version = "glibc",
        abi_version = "gcc",
        compiler = "gcc",
        cpu = cpu,
        cxx_builtin_include_directories = [
            "/usr/{}/include".format(triple),
            "/usr/lib/gcc-cross/" + triple,
            "/usr/lib/gcc/" + triple,  # on a host of that kind, the compiler is the native one
            "/usr/include",
        ],
        host_system_name = "local",
        link_libs = [
            "-lstdc++",
            "-lm",
        ],
        target_libc = "glibc",
        target_system_name = triple,
        tool_paths = {tool: "/usr/bin/{}-{}".format(triple, tool) for tool in TOOLS},
        toolchain_identifier = triple,
    )
    for cpu, triple in TRIPLES.items()
]
