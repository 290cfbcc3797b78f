"""A .tflite file as the source. The stock interpreter says what it computes."""

import functools
from collections.abc import Sequence

from bnnconv.analysis.probing import invoke
from bnnconv.frontend.layer_names import name_layers
from bnnconv.frontend.source import Observed, Source
from bnnconv.graph import read, write
from bnnconv.runtime import Interpreter
from bnnconv.spec import ops
from bnnconv.spec.bits import Array


def import_tflite(content: bytes) -> Source:
    model = read(content)
    name_layers(model, {})
    if any(op.kind in ops.LCE_OPS for op in model.ops()):
        content = write(model)  # the delegate refuses early LCE's padding, which the reader has renumbered

    def run(signature: str | None, inputs: Sequence[Array]) -> Observed:
        return Observed(invoke(Interpreter(content, signature=signature), inputs))

    others = {x.key: functools.partial(run, x.key) for x in model.signatures if x is not model.signature}
    return Source(model, original=functools.partial(run, None), other_signatures=dict(others))
