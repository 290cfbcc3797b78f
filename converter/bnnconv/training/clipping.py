"""The paper's second stage: clip every binary layer's sums to 8 bits."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from typing import Any

import numpy as np

from bnnconv.frontend.keras import keras
from bnnconv.spec.ops import SUM_LIMIT
from bnnconv.training.calibration import input_batches
from bnnconv.training.layers import Clip
from bnnconv.training.network import Network
from bnnconv.training.roles import Role, Roles


def add_clipping(model: keras.Model) -> keras.Model:
    """Return a copy of `model`, weights included, with a `Clip` directly after each binary layer.

    The copy is one flat functional model, not compiled. A layer that is already clipped gets no second clip.
    """
    network, roles = Network(model), Roles()
    readers = network.readers()
    with model.distribute_strategy.scope():
        for call in network.calls():
            sums, layer = call.outputs[0], call.layer
            if roles[call] is Role.BINARY:
                if not all(reader and isinstance(reader.layer, Clip) for reader in readers[sums]):
                    network.insert_after(sums, Clip(name=f"{layer.name}_clip", dtype=layer.dtype_policy))
            elif any(getattr(part, "input_quantizer", None) for part in layer.submodules):
                warnings.warn(f"the layers inside {layer.name} cannot be reached, and get no clip", stacklevel=2)
        return network.build()


def clipped_share(model: keras.Model, data: Any) -> dict[str, float]:
    """Return, for each binary layer by name, the share of its sums on `data` that lie outside [-127, 127].

    `model` may be clipped or not. `data` takes the forms of `calibration_data`; at most 1,024 samples are used.
    """
    network, roles = Network(model), Roles()
    names = network.layer_names()
    sums = {call.outputs[0]: names[call.layer] for call in network.calls() if roles[call] is Role.BINARY}
    cut: Counter[str] = Counter()
    total: Counter[str] = Counter()
    for batch in input_batches(network, data):
        for value, tensor in network.run(batch):
            if value in sums:
                cut[sums[value]] += int(np.count_nonzero(np.abs(tensor) > SUM_LIMIT))
                total[sums[value]] += math.prod(tensor.shape)
    return {name: cut[name] / total[name] for name in total}
