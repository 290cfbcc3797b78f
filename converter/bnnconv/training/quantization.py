"""The paper's third stage (its Algorithm 2): quantise and freeze one batch norm at a time, and retrain the rest."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

from bnnconv.errors import ConversionWarning
from bnnconv.frontend.keras import keras
from bnnconv.training.binary_layers import open_up
from bnnconv.training.calibration import Calibration
from bnnconv.training.network import Call, Network
from bnnconv.training.roles import Roles
from bnnconv.training.trunk import Trunk


def quantize_batch_norm(
    model: keras.Model, calibration_data: Any, retrain: Callable[[keras.Model], object] | None = None
) -> keras.Model:
    """Return a copy of `model` whose trunk computes in int8, exactly as the kernels will.

    A batch norm that feeds an addition, a concatenation or a real-valued layer becomes fixed point; any other is
    frozen. After each, `retrain` is called with the model so far, which it must compile and train in place.
    """
    with model.distribute_strategy.scope():
        network, binary = open_up(Network(model).build())
        calibration = Calibration(network, calibration_data)
        trunk = Trunk(network, Roles(binary), calibration)
        if trunk.float_layers:
            warnings.warn(
                f"the trunk stays float at {', '.join(trunk.float_layers)}: there is no int8 form of such layers",
                ConversionWarning,
                stacklevel=2,
            )
        pending = _batch_norms(network)
        for _ in trunk.rewrite():
            if retrain and (still_pending := _batch_norms(network)) != pending:
                pending = still_pending
                retrain(network.build(share_layers=True))
                calibration.forget()
        return network.build()


def _batch_norms(network: Network) -> set[tuple[Call, bool]]:
    """Changes whenever a batch norm is frozen or absorbed."""
    calls = network.calls()
    return {(call, call.layer.trainable) for call in calls if isinstance(call.layer, keras.layers.BatchNormalization)}
