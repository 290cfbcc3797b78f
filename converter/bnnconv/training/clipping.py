"""The paper's second stage: clip the binary layers' sums to 8 bits."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bnnconv.frontend.keras import keras
from bnnconv.spec.ops import SUM_LIMIT
from bnnconv.training.binary_layers import open_up
from bnnconv.training.calibration import input_batches
from bnnconv.training.layers import Clip
from bnnconv.training.network import Call, Value
from bnnconv.training.roles import Role, Roles, filters, is_filtering, rectifies

_PASSING_ON = (Role.BATCH_NORM, Role.CLAMP, Role.SELECT, Role.RESHAPE, Role.AVERAGE)


def add_clipping(model: keras.Model, *, before_relu: bool | None = None, skip: Iterable[str] = ()) -> keras.Model:
    """Return a copy of `model`, weights included, with a `Clip` directly after each binary layer.

    The copy is one flat functional model, not compiled. A layer that is already clipped gets no second clip.

    Args:
        model: Its binary layers are those that `convert` makes binary.
        before_relu: Whether to clip a layer whose sums a ReLU reads, which can cost accuracy: a ReLU keeps only the
            largest sums, and those are the ones that the clip cuts. By default it is clipped, with a warning.
        skip: The names of binary layers to leave unclipped, as `clipped_share` gives them.
    """
    network, binary = open_up(model)
    roles, readers, names = Roles(binary), network.readers(), network.layer_names()
    skipped = {skip} if isinstance(skip, str) else set(skip)
    if unknown := skipped - {names[call.layer] for call in binary}:
        raise ValueError(f"cannot skip {', '.join(sorted(unknown))}: {model.name} has no binary layer of that name")
    wanted = [
        call
        for call in binary
        if names[call.layer] not in skipped
        and not all(reader and isinstance(reader.layer, Clip) for reader in readers[call.outputs[0]])
    ]
    rectified = [] if before_relu else [call for call in wanted if _is_rectified(call, readers, roles)]
    if before_relu is False:
        wanted = [call for call in wanted if call not in rectified]
    elif rectified:
        warnings.warn(
            f"a ReLU reads the sums of {', '.join(dict.fromkeys(names[call.layer] for call in rectified))}, where the "
            "clip can cost accuracy: pass before_relu=False to leave those unclipped, or True to clip them",
            stacklevel=2,
        )
    with model.distribute_strategy.scope():
        for call in wanted:
            network.insert_after(call.outputs[0], Clip(name=f"{call.layer.name}_clip", dtype=call.layer.dtype_policy))
        return network.build()


def _is_rectified(call: Call, readers: Mapping[Value, list[Call | None]], roles: Roles) -> bool:
    """Whether sums that can pass the clip meet a ReLU before any addition, and then something other than a sign."""
    layer = call.layer
    largest = np.abs(filters(layer)).sum(axis=0).max() if is_filtering(layer) else roles.binary[call].terms
    activation = getattr(layer, "activation", None)
    paths = [(call.outputs[0], callable(activation) and rectifies(activation, call.outputs[0]))]
    while paths and largest > SUM_LIMIT:
        value, is_rectified = paths.pop()
        for reader in readers[value]:
            if reader and roles.is_rectifier(reader):
                paths.append((reader.outputs[0], True))
            elif reader and roles[reader] in _PASSING_ON:
                paths.append((reader.outputs[0], is_rectified))
            elif is_rectified and roles[reader] not in (Role.SIGN, Role.BINARY):
                return True
    return False


def clipped_share(model: keras.Model, data: Any) -> dict[str, float]:
    """Return, for each binary layer by name, the share of its sums on `data` that lie outside [-127, 127].

    `model` may be clipped or not. `data` takes the forms of `calibration_data`; at most 1,024 samples are used.
    """
    network, binary = open_up(model)
    names = network.layer_names()
    sums = {call.outputs[0]: names[call.layer] for call in binary}
    cut: Counter[str] = Counter()
    total: Counter[str] = Counter()
    for batch in input_batches(network, data):
        for value, tensor in network.run(batch):
            if value in sums:
                cut[sums[value]] += int(np.count_nonzero(np.abs(tensor) > SUM_LIMIT))
                total[sums[value]] += math.prod(tensor.shape)
    return {name: cut[name] / total[name] for name in total}
