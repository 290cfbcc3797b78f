"""What a front end hands to the passes."""

from dataclasses import dataclass, field

from bnnconv.graph import Model


@dataclass
class Source:
    model: Model
    # The names of the layers that declare a quantiser.
    quantized_inputs: set[str] = field(default_factory=set)
    quantized_weights: set[str] = field(default_factory=set)
