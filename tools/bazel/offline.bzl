"""Stands in for the three repositories that Bazel would download, so that a build needs no network."""

def _files_impl(context):
    context.file("BUILD", context.attr.build)
    for path, text in context.attr.files.items():
        context.file(path.split("/")[0] + "/BUILD", "")
        context.file(path, text)

_files = repository_rule(_files_impl, attrs = {"build": attr.string(), "files": attr.string_dict()})

def _forward(rules):
    return "".join(["def {0}(**attributes):\n    native.{0}(**attributes)\n".format(rule) for rule in rules])

def use_native_rules():
    cc_rules = ["cc_binary", "cc_import", "cc_library", "cc_test", "cc_toolchain", "cc_toolchain_suite"]
    java_rules = ["java_binary", "java_import", "java_library", "java_runtime", "java_toolchain"]
    coverage = 'filegroup(name = "{}", visibility = ["//visibility:public"])\n'
    _files(name = "rules_cc", files = {"cc/defs.bzl": _forward(cc_rules)})
    _files(name = "rules_java", files = {"java/defs.bzl": _forward(java_rules)})
    _files(
        name = "remote_coverage_tools",
        build = coverage.format("lcov_merger") + coverage.format("coverage_report_generator"),
    )
