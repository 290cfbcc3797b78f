"""The rewrites, one a file, in folders by stage. `pipeline.py` orders them."""

from collections.abc import Callable, Iterable

from bnnconv.forwarding import attribute_finder
from bnnconv.graph import Graph, check

__getattr__ = attribute_finder(__name__)

Pass = Callable[[Graph], None]


def run(graph: Graph, passes: Iterable[Pass]) -> None:
    for rewrite in passes:
        rewrite(graph)
        check(graph)
