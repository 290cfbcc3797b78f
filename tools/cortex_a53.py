"""Time a run of aarch64 instructions on the Cortex-A53, which LLVM models badly.

The core issues two instructions a cycle, in order. Its vector unit takes one 128-bit
instruction or two 64-bit ones. A vector load moves 64 bits a cycle and holds that unit
meanwhile; a scalar load does not. Sources: Tencent/ncnn's arm-a53-a55-dual-issue.md and the
Cortex-A53 micro-benchmarks of the qsdr project. Other latencies are by class, and rough.
"""

import collections
import functools
import itertools
import re
from typing import NamedTuple

NO_RESULT = re.compile(r"st|cm[pn]$|ccm|fcmp|tst|b$|b\.|bl|br|ret|cbn?z|tbn?z|prfm|nop|dmb|svc")
ACCUMULATES = re.compile(r"f?ml[as]|([su]|sqd)ml[as]l|[su]adalp|[su]r?sra|[su]aba|bsl|bi[tf]|tbx|s[lr]i|.*n2$")
SCALAR_LATENCIES = [(re.compile(r"[su]div"), 10), (re.compile(r".*(mul|madd|msub)"), 3), (re.compile(r""), 1)]
INSERTS_HALF = re.compile(r"f?mov\sv\d+\.d\[1\], x")
VECTOR_LATENCIES = [
    (re.compile(r"fml[as]|fn?madd"), 8),
    (re.compile(r"f|[su]cvtf|.*mul|.*ml[as]|[su]adalp|.*(add|addl|max|min)v$"), 4),
    (re.compile(r"[su]q|.*add[plw]|.*sub[lw]|.*sra|.*shrn|[su]ab|tb[lx]"), 3),
    (re.compile(r""), 2),
]


class Cost(NamedTuple):
    reads: tuple[tuple[str, int], ...]  # register, and how many cycles late it may arrive
    writes: tuple[tuple[str, float], ...]  # register and latency
    vector_cycles: float
    memory_cycles: int


def latency_of(name: str, table: list[tuple[re.Pattern[str], int]]) -> int:
    return next(cycles for pattern, cycles in table if pattern.match(name))


def registers(text: str) -> list[str]:
    return [("x" if kind in "xw" else "v") + n for kind, n in re.findall(r"\b([vqdshbxw])(\d+)\b", text)]


@functools.cache
def cost(line: str) -> Cost:
    name, _, operands = line.split("//")[0].strip().partition("\t")
    wide = bool(re.search(r"\bq\d|\.(16b|8h|4s|2d)", operands))
    if name.startswith(("ld", "st")) and (parts := re.match(r"(.*), \[(.*)", operands)):
        data, address = registers(parts[1]), registers(parts[2])
        is_vector = data[:1] and data[0][0] == "v"
        if name.startswith("st"):
            cycles = len(data) if is_vector else 1
            return Cost((*((r, 0) for r in address), *((r, 2) for r in data)), (), cycles if is_vector else 0, cycles)
        step = 2 if wide and not re.fullmatch(r"ld\dr", name) else 1
        cycles = max(1, step * len(data))
        writes = tuple((r, step * (i + 1) + 2) for i, r in enumerate(data))
        merged = data if "}[" in operands else []  # a load into one lane
        return Cost((*((r, 0) for r in address), *((r, 2) for r in merged)), writes, cycles if is_vector else 0, cycles)
    named = registers(operands)
    results, sources = ([], named) if NO_RESULT.match(name) else (named[:1], named[1:])
    reads = [(r, 0) for r in sources]
    if not any(r[0] == "v" for r in named):
        reads += [(r, 0) for r in results if name in ("bfi", "bfxil", "movk")]
        return Cost(tuple(reads), tuple((r, latency_of(name, SCALAR_LATENCIES)) for r in results), 0, 0)
    latency = latency_of(name, VECTOR_LATENCIES)
    if ACCUMULATES.match(name) or re.match(r"v\d+\.\w\[", operands):
        reads.append((results[0], latency // 2 if latency > 2 else 0))
    vector_cycles = 1.0 if wide else 0.5
    if name in ("tbl", "tbx"):
        vector_cycles = len(sources) - 1  # one for each table register
    return Cost(tuple(reads), tuple((r, latency) for r in results), vector_cycles, 0)


def cycles(lines: list[str]) -> int:
    ready: dict[str, float] = collections.defaultdict(float)
    now = vector_free = memory_free = 0.0
    for previous, line in itertools.pairwise(["", *lines]):
        reads, writes, vector_cycles, memory_cycles = cost(line)
        if previous.startswith("ldr\td") and INSERTS_HALF.match(line):
            vector_cycles = 0  # the two issue together
        now = max([now, *(ready[register] - slack for register, slack in reads)])
        now = max(now, vector_free if vector_cycles else 0, memory_free if memory_cycles else 0)
        if vector_cycles:
            vector_free = now + vector_cycles
        if memory_cycles:
            memory_free = now + memory_cycles
        ready.update((register, now + latency) for register, latency in writes)
        now += max(0.5, vector_cycles - 0.5)
    return round(now)
