"""What a front end hands to the passes."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

from bnnconv.graph import Model
from bnnconv.spec.bits import Array


@dataclass(frozen=True)
class Observed:
    """One run of a model in its own framework."""

    outputs: Sequence[Array]
    # What went into each layer with weights, by its name, channels last. One entry for each call of the layer;
    # where it has a quantiser of its own, the input both before and after that.
    layer_inputs: Mapping[str, Sequence[Array]] = field(default_factory=dict)
    with_operand: Collection[str] = ()  # the layers whose entries include the very tensor that their weights meet


Original = Callable[[Sequence[Array]], Observed]


@dataclass
class Source:
    model: Model
    # The names of the layers that declare a quantiser.
    quantized_inputs: set[str] = field(default_factory=set)
    quantized_weights: set[str] = field(default_factory=set)
    # Runs the model as the user gave it, which owes nothing to our reading of it.
    original: Original | None = None
    other_signatures: dict[str, Original] = field(default_factory=dict)

    def by_signature(self) -> list[tuple[str | None, "Source"]]:
        """Return this source under None, then a view of each other signature under its key."""
        views = [(key, Source(self.model.only(key), original=run)) for key, run in self.other_signatures.items()]
        return [(None, self), *views]
