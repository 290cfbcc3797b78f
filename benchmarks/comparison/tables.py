"""The results as Markdown, laid out so that it reads well in a terminal too."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import geometric_mean

from bnnconv.cli.console import printable
from bnnconv.inspection.units import format_bytes, format_count, format_seconds
from comparison.folder import OURS, SUITES
from comparison.results import Results, Time

NAMES = {"calibrated": "Calibrated", "exact": "Exact", "lce": "LCE", "dabnn": "daBNN"}
NAMES |= {"float": "XNNPACK float", "int8": "XNNPACK int8"}
TITLES = {"blocks": "Blocks", "models": "Models", "shapes": "Other shapes", "real": "Trained models"}
Rows = list[list[str]]


def markdown(results: Results) -> str:
    sections = []
    for platform, description in results.platforms.items():
        tables = [_suite(results, platform, suite) for suite in SUITES if suite in TITLES]
        tables += [_bits(results, platform), _threads(results, platform), _scaling(results, platform)]
        sections.append((f"{platform}, {description}", tables))
    sections += [
        ("Start-up and memory", [_footprints(results)]),
        ("armv7, instructions counted under emulation", [_instructions(results)]),
        ("Speed-up over LCE on one thread: geometric mean (least)", [_summary(results)]),
    ]
    parts = []
    for title, tables in sections:
        if filled := ["\n".join(_lines(rows)) for rows in tables if len(rows) > 1]:
            parts += [f"### {title}", *filled]
    return "\n\n".join([*parts, *results.caveats])


def _lines(rows: Rows) -> Iterator[str]:
    """Columns that are empty are left out. A network may be named after a user's file, so its name is escaped."""
    named = [[re.sub(r"[\\|<>\[\]*`]", r"\\\g<0>", printable(name)), *cells] for name, *cells in rows]
    columns = [column for column in zip(*named, strict=True) if any(column[1:])]
    widths = [max(3, *map(len, column)) for column in columns]
    for index, (name, *cells) in enumerate(zip(*columns, strict=True)):
        yield "| " + " | ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) + " |"
        if not index:
            yield "|" + "|".join(["-" * (widths[0] + 2), *("-" * (width + 1) + ":" for width in widths[1:])]) + "|"


def _time(time: Time | None) -> str:
    return "" if not time else format_seconds(time.seconds) + (f" ±{time.spread:.0%}" if time.spread else "")


def _ratio(value: float | None) -> str:
    return "" if not value else f"{value:.2f}x" if value < 10 else f"{value:.1f}x"


def _builtin_share(time: Time | None) -> str:
    return f"{time.details['builtin_share']:.0%}" if time and "builtin_share" in time.details else ""


def _networks(results: Results, platform: str, suites: Sequence[str]) -> list[tuple[str, str]]:
    return list(
        dict.fromkeys((x.suite, x.network) for x in results.times if x.platform == platform and x.suite in suites)
    )


def _suite(results: Results, platform: str, suite: str) -> Rows:
    times = {variant: results.find(platform, suite, variant) for variant in NAMES}
    pairs = [(variant, "lce") for variant in OURS] + [("calibrated", "dabnn"), ("calibrated", "int8")]
    ratios = [results.speedups(platform, suite, *pair) for pair in pairs]
    headers = [f"{NAMES[peer]} / {variant}" for variant, peer in pairs]
    rows = [[TITLES[suite], *NAMES.values(), *headers, "MACs a cycle, ours / LCE"]]
    rows[0] += [f"In builtins, {variant}" for variant in OURS]
    for _, name in _networks(results, platform, [suite]):
        rated = times["calibrated"].get(name) or times["exact"].get(name), times["lce"].get(name)
        rates = " / ".join(f"{x.macs_per_cycle:.0f}" for x in rated if x and x.macs_per_cycle) if rated[0] else ""
        rows.append(
            [name, *(_time(x.get(name)) for x in times.values()), *(_ratio(x.get(name)) for x in ratios), rates]
        )
        rows[-1] += [_builtin_share(times[variant].get(name)) for variant in OURS]
    if any(len(ratio) > 1 for ratio in ratios):
        means = (_ratio(geometric_mean(ratio.values()) if ratio else None) for ratio in ratios)
        rows.append(["Geometric mean", *[""] * len(NAMES), *means, *[""] * (1 + len(OURS))])
    return rows


def _bits(results: Results, platform: str) -> Rows:
    """A network is named after its shape, its inputs and its weights."""
    ours, int8 = (results.find(platform, "bits", variant) for variant in ("exact", "int8"))
    ratios: dict[str, dict[str, float]] = defaultdict(dict)
    for name, time in ours.items():
        shape, inputs, weights = name.split("_")
        if (binary := ours.get(f"{shape}_binary_binary")) and binary is not time:
            ratios[f"{inputs} inputs, {weights} weights"][shape] = time.seconds / binary.seconds
        if name in int8:
            ratios[f"XNNPACK int8 / {inputs}, {weights}"][shape] = int8[name].seconds / time.seconds
    shapes = list(dict.fromkeys(shape for row in ratios.values() for shape in row))
    rows = [["Time over the binary block's", *shapes, "Geometric mean"]]
    for title, row in ratios.items():
        rows.append([title, *(_ratio(row.get(shape)) for shape in shapes), _ratio(geometric_mean(row.values()))])
    return rows


def _threads(results: Results, platform: str) -> Rows:
    columns = dict.fromkeys((x.variant, x.threads) for x in results.times if x.platform == platform and x.threads > 1)
    rows = [["Speed-up over one thread", *(f"{NAMES[variant]}, {threads} threads" for variant, threads in columns)]]
    for suite, name in _networks(results, platform, SUITES):
        pairs = ([results.find(platform, suite, x, n).get(name) for n in (1, threads)] for x, threads in columns)
        cells = [f"{_time(many)}, {_ratio(one.seconds / many.seconds)}" if one and many else "" for one, many in pairs]
        rows += [[name, *cells]] if any(cells) else []
    return rows


def _scaling(results: Results, platform: str) -> Rows:
    columns = [results.find(platform, "scaling", variant) for variant in NAMES]

    def cell(times: dict[str, Time], name: str) -> str:
        if name == "base" or not {name, "base"} <= times.keys():
            return _time(times.get(name))
        return f"{_time(times[name])}, {_ratio(times[name].seconds / times['base'].seconds)}"

    names = [name for _, name in _networks(results, platform, ["scaling"])]
    return [["Growth of the time", *NAMES.values()], *([name, *(cell(x, name) for x in columns)] for name in names)]


def _footprints(results: Results) -> Rows:
    found = {(x.network, x.variant): x for x in results.footprints}
    rows = [["Model", *(f"{NAMES[variant]}, {what}" for what in ("ready", "peak") for variant in NAMES)]]
    for name in dict.fromkeys(x.network for x in results.footprints):
        footprints = [found.get((name, variant)) for variant in NAMES]
        ready = [format_seconds(x.ready_seconds) if x else "" for x in footprints]
        rows.append([name, *ready, *(format_bytes(x.peak_bytes) if x else "" for x in footprints)])
    return rows


def _instructions(results: Results) -> Rows:
    cells = {
        (x.network, x.variant): (format_count(x.instructions), f"{x.macs_per_instruction:.1f}")
        for x in results.instruction_counts
    }
    header = ["Network", *(text for variant in OURS for text in (NAMES[variant], "MACs an instruction"))]
    names = dict.fromkeys(name for name, _ in cells)
    return [header, *([name, *(text for x in OURS for text in cells.get((name, x), ("", "")))] for name in names)]


def _summary(results: Results) -> Rows:
    headers = [name + ", modelled" * text.startswith("modelled") for name, text in results.platforms.items()]
    rows = [["", *headers]]
    for suite, variant in ((suite, variant) for suite in TITLES for variant in OURS):
        ratios = [results.speedups(platform, suite, variant).values() for platform in results.platforms]
        cells = [f"{_ratio(geometric_mean(x))} ({_ratio(min(x))})" if x else "" for x in ratios]
        rows += [[f"{TITLES[suite]} ({max(map(len, ratios))}), {variant}", *cells]] if any(cells) else []
    return rows
