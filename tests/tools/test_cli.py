"""The commands convert, inspect, verify and bench, as a user calls them."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from flatbuffers import flexbuffers

import bnnconv
from bnnconv.cli import main
from bnnconv.runtime.contents import parse_options
from networks import conv, dense, keras, layers, network, norm, tampered

HOSTILE = '<script>document.title = "taken"</script>\x1b[2J"&é'
MACS = {"stem": 144 * 27 * 40, "block": 144 * 360 * 40, "grouped": 25 * 180 * 24, "dense": 600 * 16, "three_bits": 160}


def edited(source, destination, layer, change):
    destination.write_bytes(tampered(source.read_bytes(), layer, change))
    return destination


@pytest.fixture
def hostile(files, tmp_path):
    return edited(files / "int8.tflite", tmp_path / "<b>.tflite", "block", lambda op: setattr(op, "layer", HOSTILE))


def test_convert_says_what_it_did_and_no_more(files, root, tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("TF_")}
    environment |= {"PYTHONPATH": str(root / "converter"), "PYTHONIOENCODING": "ascii"}
    command = [sys.executable, "-m", "bnnconv", "convert", files / "model.h5", "-o", tmp_path / "é.tflite"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert [line.split()[0].rstrip(".") for line in done.stderr.splitlines()] == ["Loading", "Tracing", "Converting"]
    assert "Layers made binary: 3\n  block\n  grouped\n  dense\nLayers left in float: 2\n" in done.stdout
    assert re.search(r"! three_bits +.*its weights have more than two values", done.stdout)
    assert re.search(r"\d kB -> [\d.]+ kB, [\d.]+x smaller\n$", done.stdout)
    data = np.load(files / "data.npy")
    made, wanted = (bnnconv.Interpreter(path).predict(data) for path in (command[-1], files / "exact.tflite"))
    np.testing.assert_array_equal(made, wanted)


def test_convert_calibrates(cli, files, tmp_path):
    output, options = tmp_path / "out.tflite", ["--calibration-data", files / "data.npy", "--input-type", "uint8"]
    result = cli("convert", files / "float.tflite", "-o", output, *options, "--json").json
    assert (result["output_bytes"], result["calibration"]["samples"]) == (output.stat().st_size, 32)
    assert "agrees with the float model" in result["calibration"]["agreement"][0]
    assert bnnconv.Interpreter(output).get_input_details()[0]["dtype"] == np.uint8


def test_stored_code_runs_only_with_unsafe(cli, tmp_path):
    source, output = tmp_path / "lambda.h5", tmp_path / "out.tflite"
    network((4, 4, 8), layers.Lambda(lambda x: x - 0.5), conv(4)).save(source)
    refused = cli("convert", source, "-o", output)
    assert (refused.code, "--unsafe" in refused.err, output.exists()) == (3, True, False)
    assert cli("convert", source, "-o", output, "--unsafe").code == 0


def test_custom_objects(cli, tmp_path):
    code = "import tf_keras\nclass Shift(tf_keras.layers.Layer):\n    def call(self, x):\n        return x - 0.5\n"
    (tmp_path / "mine.py").write_text(code)
    exec(code, scope := {"__name__": "mine"})
    network((4, 4, 8), scope["Shift"](), conv(4)).save(tmp_path / "model.h5")
    command = "convert", tmp_path / "model.h5", "-o", tmp_path / "out.tflite"
    assert "Shift" in cli(*command).err
    assert cli(*command, "--custom-objects", tmp_path / "mine.py").code == 0


@pytest.mark.parametrize(("size", "cause"), [(0, "empty"), (6, "not a"), (3000, "corrupt")])
def test_a_bad_file_is_an_error_and_leaves_the_output(cli, files, tmp_path, size, cause):
    bad, output = tmp_path / "bad.tflite", tmp_path / "out"
    bad.write_bytes((files / "exact.tflite").read_bytes()[:size])
    output.write_text("precious")
    good = files / "exact.tflite"
    for command in (
        ("convert", bad, "-o", output),
        ("inspect", bad, "--html", output),
        ("bench", bad),
        ("verify", bad, good),
        ("verify", good, bad),
    ):
        outcome = cli(*command, "--json")
        assert (outcome.code, cause in outcome.json["error"], "Traceback" in outcome.err) == (3, True, False), command
    assert output.read_text() == "precious"


def test_no_command_overwrites_its_input(cli, files):
    path = files / "float.tflite"
    assert "the model itself" in cli("convert", path, "-o", path).err
    assert "the model itself" in cli("inspect", path, "--html", path).err


@pytest.mark.parametrize("flags", [["--threads", "0"], ["--threads", "1,x"], ["--seconds", "nan"], ["--size", "3x"]])
def test_wrong_usage(cli, files, flags):
    with pytest.raises(SystemExit, match="2"):
        cli("bench", files / "exact.tflite", *flags)


def test_inspect(cli, files):
    result = cli("inspect", files / "exact.tflite", "--json").json
    weighted = {layer["name"]: layer for layer in result["layers"] if layer["macs"]}
    assert {name: layer["macs"] for name, layer in weighted.items()} == MACS
    assert [name for name, layer in weighted.items() if layer["binary"]] == ["block", "grouped", "dense"]
    assert [(x["type"], x["shape"]) for x in weighted["grouped"]["outputs"]] == [("1 bit", [1, 5, 5, 24])]
    assert weighted["grouped"]["weight_bytes"] == 24 * (6 + 1) * 4  # six words and a threshold for each output
    work = {name: macs * (1 if weighted[name]["binary"] else 32) for name, macs in MACS.items()}
    assert weighted["block"]["share_of_work"] == pytest.approx(work["block"] / sum(work.values()))
    assert re.search(
        r"block +BConv2dInt8Sat +int8 \+ int8 +int8 +1x12x12x40", cli("inspect", files / "int8.tflite").out
    )


def test_inspect_counts_plain_and_lce_files_alike(cli, files, tmp_path):
    assert cli("convert", files / "float.tflite", "-o", tmp_path / "lce.tflite", "--target", "lce").code == 0
    for path in (files / "float.tflite", tmp_path / "lce.tflite"):
        found = {
            layer["name"]: layer["macs"] for layer in cli("inspect", path, "--json").json["layers"] if layer["macs"]
        }
        assert (found["block"], found["dense"]) == (MACS["block"], MACS["dense"])


def test_open_sizes(cli, tmp_path):
    path = tmp_path / "open.tflite"
    path.write_bytes(bnnconv.convert(network((None, None, 3), keras.layers.Conv2D(8, 3), norm(), conv(4))))
    assert cli("inspect", path, "--size", "9x20", "--json").json["layers"][-1]["outputs"][0]["shape"] == [1, 5, 16, 4]
    timed = cli("bench", path, "--size", 10, "--batch-size", 3, "--seconds", 0.01, "--threads", 1, "--json")
    assert timed.json["input_shapes"] == [[3, 10, 10, 3]]
    assert "too large" in cli("bench", path, "--size", 999_999).err
    assert "cannot be run on inputs of shape" in cli("inspect", path, "--size", 3).err


@pytest.mark.parametrize("extra", [{}, {"wide": 70_000}, {"bound": -0.5}, {"huge": 1 << 40, "on": True}])
def test_options_are_read_as_the_library_writes_them(extra):
    options = {"channels": 100, "low": -3} | extra
    assert parse_options(bytes(flexbuffers.Dumps(options | {"text": "skipped"}))) == options


def test_a_name_cannot_drive_the_terminal(cli, hostile):
    for command in (["inspect"], ["bench", "--seconds", 0.01]):
        out = cli(*command, hostile).out
        assert "\x1b" not in out
        assert r"</script>\x1b[2J" in out


def test_the_page_in_a_browser(cli, hostile, run, require_tool, tmp_path):
    page = tmp_path / "flow.html"
    layer_count = len(cli("inspect", hostile, "--html", page, "--json").json["layers"])
    assert not re.search(r"https?:|src=|href=|url\(", page.read_text())
    quiet = [f"--disable-{x}" for x in ("gpu", "quic", "background-networking", "component-update", "sync")]
    flags = ["--headless", "--no-first-run", *quiet, *["--no-sandbox"] * (os.geteuid() == 0)]
    browser = require_tool("chromium", "chromium-browser", "google-chrome")
    dom = run(browser, *flags, f"--user-data-dir={tmp_path}/profile", "--dump-dom", page.as_uri())
    assert "<title>&lt;b&gt;.tflite</title>" in dom
    assert '>&lt;script&gt;document.title = "taken"&lt;/script&gt;' in dom
    assert dom.count("<circle") == dom.count("<tr>") - 1 == layer_count + 2
    assert set(re.findall(r'<path class="(\w+)"', dom)) == {"bit", "byte", "wide"}


def test_verify(cli, files, tmp_path):
    source, data = files / "float.tflite", ["--data", files / "data.npy"]
    exact = cli("verify", files / "model.h5", files / "exact.tflite", "--json")
    assert (exact.code, exact.json["verdict"], len(exact.json["blocks"])) == (0, "exact", 5)
    close = cli("verify", source, files / "int8.tflite", *data, "--json")
    assert (close.code, close.json["verdict"]) == (0, "close")
    assert cli("verify", source, files / "int8.tflite", *data, "--exact").code == 1

    def invert(op):
        op["filter"].data = ~op["filter"].data

    broken = cli("verify", source, edited(files / "exact.tflite", tmp_path / "broken.tflite", "grouped", invert))
    assert (broken.code, "First to diverge: layer 'grouped'" in broken.out) == (1, True)


def test_bench(cli, files):
    result = cli("bench", files / "exact.tflite", "--threads", "2,1", "--seconds", 0.02, "--json").json
    assert [timing["threads"] for timing in result["timings"]] == [2, 1]
    assert all(0 < x["lower_quartile"] <= x["median"] <= x["upper_quartile"] for x in result["timings"])
    assert [x["layers"] for x in result["profile"] if {"BConv2dInt8Sat", "BRealConv2d"} & set(x["ops"])] == [
        ["stem"],
        ["block"],
    ]
    assert sum(len(step["ops"]) for step in result["profile"]) == len(
        cli("inspect", result["file"], "--json").json["layers"]
    )


@pytest.mark.parametrize("board", ["pi4", "pi-32bit"])
def test_inspect_and_bench_on_a_pi(cli, files, pi_python, board):
    path = files / "int8.tflite"
    assert (
        json.loads(pi_python(board, "-m", "bnnconv", "inspect", path, "--json")) == cli("inspect", path, "--json").json
    )
    result = json.loads(pi_python(board, "-m", "bnnconv", "bench", path, "--seconds", "0.01", "--json"))
    assert result["instruction_set"] == "neon"
    assert set(MACS) <= {name for step in result["profile"] for name in step["layers"]}


@pytest.mark.parametrize(("dtype", "first"), [("uint8", "Rescaling"), ("int32", "Embedding")])
def test_verify_makes_noise_of_the_inputs_type(tmp_path, dtype, first):
    layer = keras.layers.Rescaling(1 / 127.5, -1) if first == "Rescaling" else keras.layers.Embedding(5, 16)
    keras.Sequential([keras.Input((16,), dtype=dtype), layer, dense(4)]).save(tmp_path / "model.h5")
    assert main(["convert", str(tmp_path / "model.h5"), "-o", str(tmp_path / "model.tflite"), "--no-check"]) == 0
    assert main(["verify", str(tmp_path / "model.h5"), str(tmp_path / "model.tflite")]) == 0
