"""The speed-ups over LCE as a picture: a panel for each suite, a pair of bars for each platform."""

import io
from pathlib import Path
from statistics import geometric_mean

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bnnconv.runtime.files import write_atomically
from comparison.folder import OURS
from comparison.results import Results
from comparison.tables import TITLES

_COLOURS = {"calibrated": "#0b6fb8", "exact": "#a9cbe8"}
_LABELS = {"calibrated": "clipped and calibrated", "exact": "exact"}
_PLATFORMS = {"pi3": "Pi 3", "pi4": "Pi 4", "pi5": "Pi 5", "avx2": "AVX2", "avx512": "AVX-512", "neon": "NEON"}
_BAR = 0.38


def draw(results: Results, path: Path) -> None:
    platforms = list(results.platforms)
    suites = [x for x in TITLES if any(results.speedups(p, x, variant) for p in platforms for variant in OURS)][:2]
    if not suites:
        raise ValueError("the chart shows speed-ups over LCE, and there are none")
    # A board's speed-ups would look like nothing on the scale of a workstation's, so each kind has a row.
    kinds = {kind: [x for x in platforms if results.platforms[x].startswith(kind)] for kind in ("modelled", "measured")}
    kinds = {kind: names for kind, names in kinds.items() if names}
    figure = Figure(figsize=(8, 1.1 + 0.55 * len(platforms) + 0.3 * len(kinds)), layout="constrained")
    heights = [len(names) for names in kinds.values()]
    grid = figure.subplots(len(kinds), len(suites), squeeze=False, sharex="row", sharey="row", height_ratios=heights)
    for row, (kind, names) in zip(grid, kinds.items(), strict=True):
        for axes, suite in zip(row, suites, strict=True):
            _panel(axes, results, names, suite)
            axes.set_title(f"{TITLES[suite]}, {kind}", fontsize=10, loc="left")
    figure.suptitle("Speed-up over Larq Compute Engine (the line), one thread, geometric mean", fontsize=11)
    figure.legend(*grid[0, -1].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    kind = path.suffix[1:].lower()
    with rc_context({"svg.hashsalt": "bnnconv"}):  # with no date, the same results give the same file
        figure.savefig(
            content := io.BytesIO(), format=kind, dpi=150, metadata={"Date": None} if kind == "svg" else None
        )
    write_atomically(path, content.getvalue())


def _panel(axes: Axes, results: Results, platforms: list[str], suite: str) -> None:
    for offset, variant in zip((-_BAR / 2, _BAR / 2), OURS, strict=True):
        ratios = (results.speedups(platform, suite, variant) for platform in platforms)
        means = {row + offset: geometric_mean(ratio.values()) for row, ratio in enumerate(ratios) if ratio}
        if means:
            bars = axes.barh(list(means), list(means.values()), _BAR, color=_COLOURS[variant], label=_LABELS[variant])
            axes.bar_label(bars, [f"{mean:#.3g}×" for mean in means.values()], padding=3, fontsize=9)
    axes.axvline(1, color="#333", linewidth=0.8)
    axes.set_yticks(range(len(platforms)), [_PLATFORMS.get(name, name) for name in platforms])
    axes.set_ylim(len(platforms) - 0.5, -0.5)
    axes.set_xticks([])
    axes.margins(x=0.18)
    axes.tick_params(length=0)
    axes.spines[["top", "right", "bottom"]].set_visible(False)
