"""The shape of a tree reduction."""

import math
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def split_evenly(items: list[T], most: int) -> list[list[T]]:
    """Split into the fewest consecutive groups of at most `most`, of nearly equal size."""
    count = math.ceil(len(items) / most)
    return [items[len(items) * i // count : len(items) * (i + 1) // count] for i in range(count)]


def tree_depth(count: int, fan_in: int, *, until: int = 1) -> int:
    """Return the number of levels in `reduce_tree` of this many items."""
    return 0 if count <= until else 1 + tree_depth(math.ceil(count / fan_in), fan_in, until=until)


def reduce_tree(
    items: list[T], combine: Callable[[list[T]], T], fan_in: int, *, until: int = 1
) -> list[T]:
    """Combine neighbours, level by level, until at most `until` items remain."""
    while len(items) > until:
        groups = split_evenly(items, fan_in)
        items = [combine(group) if len(group) > 1 else group[0] for group in groups]
    return items
