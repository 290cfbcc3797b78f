"""`bnnconv train`, `bnnconv demo` and the accuracy experiment, end to end."""

import json
import runpy

import numpy as np
import pytest
from PIL import Image

import bnnconv
from bnnconv import demo as shipped
from bnnconv.cli import demo, main
from bnnconv.frontend.keras import keras
from bnnconv.spec import ops
from training_models import tiny_arrays

TINY = ["--width", "0.0625", "--augmentation", "flip", "--retrain-steps", "0"]


def run(*arguments):
    return main(list(map(str, arguments)))


@pytest.fixture
def data(tmp_path):
    pixels, labels = tiny_arrays()
    np.savez(tmp_path / "data.npz", x=pixels, y=labels)
    return tmp_path / "data.npz"


def test_train_writes_its_files_and_resumes_only_the_same_run(data, tmp_path, capsys):
    output = tmp_path / "run"
    arguments = [data, "-o", output, "--model", "vgg-small", "--epochs", 20, "--batch-size", 8, *TINY]
    assert run("train", *arguments, "--json") == 0
    printed = capsys.readouterr()
    report = json.loads(printed.out)
    assert "Epoch 16/16" in printed.err
    assert [point["stage"] for point in report["history"]] == ["warm-up"] * 16 + ["clipped"] * 4
    assert report["test_accuracy"]["converted"] == report["test_accuracy"]["quantised"] > 0.8
    assert Image.open(output / "curves.png").format == "PNG"
    images = tiny_arrays()[0] / 127.5 - 1
    expected = keras.models.load_model(output / "model.keras")(images)
    np.testing.assert_allclose(bnnconv.Interpreter(output / "model.tflite").predict(images), expected, atol=1e-4)

    assert run("train", *arguments) == 0
    printed = capsys.readouterr()
    assert "Epoch" not in printed.err
    assert "converted" in printed.out
    assert json.loads((output / "report.json").read_text())["history"] == report["history"]
    assert run("train", *arguments, "--epochs", 9) == 3
    assert "epochs was 20" in capsys.readouterr().err


def test_train_with_no_warm_up(data, tmp_path, capsys):
    run("train", data, "-o", tmp_path, "--model", "vgg-small", "--epochs", 1, "--warm-up-epochs", 0, "--json", *TINY)
    assert [point["stage"] for point in json.loads(capsys.readouterr().out)["history"]] == ["clipped"]


def test_the_experiment(root, data, tmp_path, capsys):
    script = runpy.run_path(root / "benchmarks/run_accuracy.py")
    arguments = [data, "-o", tmp_path, "--models", "vgg-small", "--epochs", 1, "--warm-up-epochs", 1, *TINY]
    script["main"](
        [*map(str, arguments), "--hold-out=validation", "--activation=relu", "--arms", "control", "quantised"]
    )
    with pytest.raises(ValueError, match="data was"):  # the validation images were not trained on
        script["main"]([*map(str, arguments), "--activation=relu"])
    printed = capsys.readouterr().out
    assert printed.count("not run") == 5
    assert "+0.00 ± 0.00" in printed  # no sum reaches the clip, so both arms are the warm-up's model
    assert "proves little" in printed

    # 30 images gained and 10 lost of 1,000: McNemar's standard error is sqrt(40 - 20**2 / 1000) / 1000.
    first, second = np.arange(1000) >= 10, np.arange(1000) < 970
    assert script["paired_difference"](first, second) == pytest.approx((0.02, 1.96 * 39.6**0.5 / 1000), rel=1e-3)


def test_demo(tmp_path, capsys):
    assert shipped.MODEL.stat().st_size < 2_000_000
    assert run("demo", "--json", "-o", tmp_path / "demo.tflite") == 0
    results = json.loads(capsys.readouterr().out)
    ours, plain = results["engines"].values()
    assert ours["accuracy"] >= 0.9
    assert ours["agreement_with_keras"] >= 0.99
    assert ours["file_bytes"] == (tmp_path / "demo.tflite").stat().st_size < plain["file_bytes"] / 10
    blocks = [(step["inputs"], step["output"]) for step in results["flow"] if step["op"] == ops.BCONV_SAT]
    assert blocks == [(["int8", "int8"], "int8")] * 6
    assert results["instruction_set"] in demo._summary(results)[-1]
