"""The rewrites, one a file, in folders by stage. `pipeline.py` orders them."""

from collections.abc import Callable, Iterable

from bnnconv.errors import ConversionError, InternalError
from bnnconv.forwarding import attribute_finder
from bnnconv.graph import Graph, check

__getattr__ = attribute_finder(__name__)

Pass = Callable[[Graph], None]


def run(graph: Graph, passes: Iterable[Pass]) -> None:
    """Run each pass on a graph that has been checked. What breaks it is then our fault, and not the model's."""
    for rewrite in passes:
        name = getattr(getattr(rewrite, "func", rewrite), "__name__", type(rewrite).__name__)
        try:
            rewrite(graph)
        except ConversionError:
            raise
        except ValueError as error:  # which a caller would take for bad input
            raise InternalError(f"the pass {name} failed: {error}") from error
        try:
            check(graph)
        except ConversionError as error:
            raise InternalError(f"the pass {name} left a broken graph: {error}") from error
