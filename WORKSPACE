workspace(name = "bnnconv")

load("//tools/bazel:offline.bzl", "use_native_rules")

use_native_rules()
