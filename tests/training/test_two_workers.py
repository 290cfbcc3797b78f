import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np

from training_models import tiny_arrays

OPTIONS = (
    "--strategy multi-worker --epochs 6 --batch-size 16 --learning-rate 0.05 --retrain-steps 1 --augmentation flip"
)


def run_workers(root, output):
    with socket.socket() as first, socket.socket() as second:
        for listener in (first, second):
            listener.bind(("127.0.0.1", 0))
        cluster = {"worker": [f"127.0.0.1:{listener.getsockname()[1]}" for listener in (first, second)]}
    environment = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    environment["PYTHONPATH"] = os.pathsep.join([str(root / "converter"), str(root / "tests")])
    workers = [
        subprocess.Popen(
            [
                sys.executable,
                Path(__file__).with_name("worker.py"),
                "train",
                output / "data.npz",
                "-o",
                output,
                *OPTIONS.split(),
            ],
            env={**environment, "TF_CONFIG": json.dumps({"cluster": cluster, "task": {"type": "worker", "index": i}})},
        )
        for i in range(2)
    ]
    try:
        assert [worker.wait(timeout=300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    return [np.load(output / f"weights-{i}.npy") for i in range(2)]


def test_the_whole_scheme_runs_and_resumes_on_two_workers(root, tmp_path):
    pixels, labels = tiny_arrays()
    np.savez(tmp_path / "data.npz", x=pixels, y=labels)
    chief, other = run_workers(root, tmp_path)
    np.testing.assert_array_equal(chief, other)
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["test_accuracy"]["converted"] == report["test_accuracy"]["quantised"] > 0.9

    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("checkpoints/*/*")}
    assert saved
    for resumed in run_workers(root, tmp_path):
        np.testing.assert_array_equal(resumed, chief)
    assert {path: path.stat().st_mtime_ns for path in tmp_path.glob("checkpoints/*/*")} == saved
