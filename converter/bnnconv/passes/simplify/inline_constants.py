"""A constant that a branch or a loop is handed  ->  that constant inside it, so that its layers have weights."""

from bnnconv.graph import Graph, Model, Op, Tensor, constant


def inline_constants(model: Model, graph: Graph) -> None:
    for op in graph.ops():
        callees = model.callees(op)
        if op.kind not in ("IF", "WHILE") or any(model.callers(callee) != [op] for callee in callees):
            continue
        arguments = op.inputs[op.kind == "IF" :]
        for position, given in enumerate(arguments):
            if given and given.data is not None and _is_plain(given) and _stays(model, op, position):
                for callee in callees:
                    _replace_reads(callee.inputs[position], constant(given.data, quantization=given.quantization))


def _is_plain(tensor: Tensor) -> bool:
    return not tensor.dtype.hasobject and tensor.value.size > 0


def _stays(model: Model, op: Op, position: int) -> bool:
    """Whether every turn of a loop sees the same value."""
    if op.kind == "IF":
        return True
    body = model.graphs[op.options["bodySubgraphIndex"]]
    return body.outputs[position] is body.inputs[position]


def _replace_reads(old: Tensor, new: Tensor) -> None:
    new.name = old.name
    if old.shape == new.shape and old.dtype == new.dtype:
        for reader in list(old.consumers):
            reader.set_input(reader.inputs.index(old), new)
