"""A model's data flow as one HTML page, with no script and nothing to fetch."""

from dataclasses import dataclass
from html import escape

from bnnconv.inspection.description import Description, Flow
from bnnconv.inspection.units import format_bytes, format_count, format_shape

_ROW, _LANE, _MARGIN = 30, 16, 14  # pixels
# By class: the legend's text, and the line's thickness.
_WIDTHS = {"bit": ("1 bit", 2), "byte": ("8 bits", 4), "wide": ("16 bits or more", 7)}
_COLUMNS = ("Layer", "Op", "In", "Out", "Shape", "Weights", "MACs", "Share of work")
_STYLE = f"""
:root {{ color-scheme: light dark; }}
body {{ font: 14px system-ui, sans-serif; margin: 2em; }}
h1 {{ font-size: 1.4em; overflow-wrap: anywhere; }}
.bit {{ --width: #009e73; }} .byte {{ --width: #2f86d6; }} .wide {{ --width: #d55e00; }}
main {{ display: flex; align-items: flex-start; }}
svg {{ flex: none; }}
path {{ fill: none; stroke: var(--width); }}
circle {{ fill: Canvas; stroke: CanvasText; stroke-width: 1.5; }}
circle.weighted {{ fill: CanvasText; }}
table {{ border-spacing: 0; }}
tr {{ height: {_ROW}px; }}
tbody tr:nth-child(odd) {{ background: #8881; }}
th, td {{ padding: 0 .7em; text-align: left; white-space: nowrap; }}
td:first-child {{ max-width: 22em; overflow: hidden; text-overflow: ellipsis; }}
tr > :nth-child(6), tr > :nth-child(7) {{ text-align: right; font-variant-numeric: tabular-nums; }}
b {{ border-left: .6em solid var(--width); padding-left: .4em; margin-right: .8em; font-weight: normal; }}
i {{ display: inline-block; height: .8em; margin-right: .4em; background: var(--width); }}
"""


@dataclass(frozen=True)
class _Row:
    name: str
    op: str
    inputs: tuple[Flow, ...] = ()
    outputs: tuple[Flow, ...] = ()
    figures: str = "<td></td>" * 3
    has_weights: bool = False


def render(description: Description, title: str, summary: str) -> str:
    rows = _rows(description)
    legend = "".join(f'<b class="{name}">{text}</b>' for name, (text, _) in _WIDTHS.items())
    header = "".join(f"<th>{column}</th>" for column in _COLUMNS)
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{escape(title)}</title>
<style>{_STYLE}</style>
<h1>{escape(title)}</h1>
<p>{escape(summary)}</p>
<p>{legend}A filled dot multiplies by weights. Work is MACs times the bits of an operand.</p>
<main>
{_drawing(rows)}
<table><thead><tr>{header}</tr></thead><tbody>
{"".join(map(_cells, rows))}</tbody></table>
</main>
</html>
"""


def _rows(description: Description) -> list[_Row]:
    rows = [_Row(name, "input", outputs=(flow,)) for name, flow in description.inputs.items()]
    for layer, share in zip(description.layers, description.shares_of_work, strict=True):
        bar = f'<i class="{_width(layer.operand_bits)}" style="width: {12 * share:.2f}em"></i>{share:.1%}'
        weights = format_bytes(layer.weight_bytes) if layer.weight_bytes else ""
        work = f"<td>{format_count(layer.macs)}</td><td>{bar}</td>" if layer.macs else "<td></td>" * 2
        rows.append(
            _Row(layer.name, layer.op, layer.inputs, layer.outputs, f"<td>{weights}</td>{work}", layer.macs > 0)
        )
    return rows + [_Row(name, "output", inputs=(flow,)) for name, flow in description.outputs.items()]


def _width(bits: int) -> str:
    return "bit" if bits == 1 else "byte" if bits == 8 else "wide"


def _cells(row: _Row) -> str:
    types = ("".join(f'<b class="{_width(x.bits)}">{x.type}</b>' for x in side) for side in (row.inputs, row.outputs))
    shapes = ", ".join(format_shape(flow.shape) for flow in row.outputs)
    cells = "".join(f"<td>{cell}</td>" for cell in (escape(row.op), *types, shapes))
    return f'<tr><td title="{escape(row.name)}">{escape(row.name)}</td>{cells}{row.figures}</tr>\n'


def _drawing(rows: list[_Row]) -> str:
    """Data goes straight down to the next row, and round the rows that it skips in the nearest free lane."""
    writers = {flow.tensor: index for index, row in enumerate(rows) for flow in row.outputs}
    edges = [(writers[x.tensor], i, x) for i, row in enumerate(rows) for x in row.inputs if x.tensor in writers]
    ends: list[int] = []  # the row from which each lane is free
    routes = []
    for start, end, flow in sorted(edges, key=lambda edge: edge[:2]):
        lane = 0
        if end - start > 1:
            lane = next((index for index, free in enumerate(ends) if free <= start), len(ends)) + 1
            ends[lane - 1 : lane] = [end]
        routes.append((start, end, flow, lane))
    spine = _MARGIN + _LANE * len(ends)
    shapes = []
    for start, end, flow, lane in routes:
        x, top, bottom, width = spine - _LANE * lane, _middle(start), _middle(end), _width(flow.bits)
        turn = _ROW // 2
        path = f"M{spine} {top}Q{x} {top} {x} {top + turn}V{bottom - turn}Q{x} {bottom} {spine} {bottom}"
        label = f"<title>{flow.type} {format_shape(flow.shape)}</title>"
        shapes.append(f'<path class="{width}" stroke-width="{_WIDTHS[width][1]}" d="{path}">{label}</path>')
    for index, row in enumerate(rows):
        shapes.append(f'<circle class="{"weighted" * row.has_weights}" cx="{spine}" cy="{_middle(index)}" r="5"/>')
    size = f'width="{spine + _MARGIN}" height="{_ROW * (len(rows) + 1)}"'
    return f'<svg {size} role="img" aria-label="The data flow">\n' + "\n".join(shapes) + "\n</svg>"


def _middle(row: int) -> int:
    return _ROW * (row + 1) + _ROW // 2  # the header comes first
