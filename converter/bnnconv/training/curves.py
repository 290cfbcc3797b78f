"""Plots a run's loss and accuracy, with its stages marked."""

from __future__ import annotations

import io
import itertools

from matplotlib.figure import Figure

from bnnconv.training.trainer import Point


def plot(history: list[Point], converted_accuracy: float) -> bytes:
    """Return a PNG file."""
    figure = Figure(figsize=(8, 6), layout="constrained")
    loss, accuracy = figure.subplots(2, sharex=True)
    epochs = [point.epoch for point in history]
    tested = [(point.epoch, 100 * point.test_accuracy) for point in history if point.test_accuracy is not None]
    loss.plot(epochs, [point.loss for point in history], ".-")
    accuracy.plot(epochs, [100 * point.accuracy for point in history], ".-", label="training")
    accuracy.plot(*zip(*tested, strict=True), ".-", label="test")
    accuracy.plot(epochs[-1], 100 * converted_accuracy, "*", markersize=10, label="test, converted file")
    start = 0.0
    for index, (stage, points) in enumerate(itertools.groupby(history, lambda point: point.stage)):
        end = max(point.epoch for point in points)
        for axes in (loss, accuracy):
            band = axes.axvspan(start, end, color=f"C{index + 4}", alpha=0.15, linewidth=0)
        band.set_label(f"stage: {stage}")
        start = end
    loss.set(ylabel="training loss")
    accuracy.set(xlabel="epoch", ylabel="accuracy, %", xlim=(0, None))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=120)
    return png.getvalue()
