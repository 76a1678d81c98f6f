"""The tensors in memory while a network is lowered, and which of them lie side by side.

A `Concat` links its parts, so that each image of one is followed by that image of the next. The
links are resolved at the end, when each chain becomes one tensor and all views move into it.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from math import gcd

from compiler.ir.geometry import Extent
from compiler.ir.layers import View
from compiler.lowering.views import is_in_order, keeps_images_apart, split_at
from grammars.bundle import walks
from grammars.bundle.walks import Walk


class Memory:
    def __init__(self) -> None:
        self.extents: dict[str, Extent] = {}
        self._parts: dict[str, list[str]] = {}  # of each result of a Concat
        self._next: dict[str, str] = {}
        self._previous: dict[str, str] = {}
        self._rigid: set[str] = set()  # some view needs their images to follow without a gap

    def admits(self, view: View) -> bool:
        """Whether a view will hold wherever its tensor ends up. If so, it is now sure to."""
        name, extent = view.tensor, self.extents[view.tensor]
        if extent.images == 1 or keeps_images_apart(view, extent.image_words):
            return True
        if name in self._parts or name in self._next or name in self._previous:
            return False
        self._rigid.add(name)
        return True

    def _chain(self, name: str) -> list[str]:
        while name in self._previous:
            name = self._previous[name]
        chain = [name]
        while chain[-1] in self._next:
            chain.append(self._next[chain[-1]])
        return chain

    def parts(self, view: View, images: int) -> list[str] | None:
        """The tensors that a view consists of, if it is all of them in order and they can move."""
        extent = self.extents[view.tensor]
        whole = is_in_order(view) and walks.reach(view.axes)[1] + 1 == extent.words
        if not whole or extent.images != images or view.tensor in self._rigid:
            return None
        return self._parts.get(view.tensor, [view.tensor])

    def can_follow(self, earlier: Sequence[str], parts: Sequence[str]) -> bool:
        if not earlier or self._next.get(earlier[-1]) == parts[0]:
            return True
        loose_ends = earlier[-1] not in self._next and parts[0] not in self._previous
        taken = {name for each in earlier for name in self._chain(each)}
        return loose_ends and taken.isdisjoint(parts)

    def has_end(self, parts: Sequence[str]) -> bool:
        """Whether anything can still be put after them."""
        return parts[-1] not in self._next

    def join(self, name: str, parts: Sequence[str]) -> None:
        for earlier, later in pairwise(parts):
            self._next[earlier], self._previous[later] = later, earlier
        self._parts[name] = list(parts)

    def owner(self, name: str) -> tuple[str, Extent, int]:
        """The tensor that owns the memory, its extent, and where in each image this one starts."""
        first = self._parts.get(name, [name])[0]
        chain = self._chain(first)
        if len(chain) == 1:
            return first, self.extents[first], 0
        extents = [self.extents[part] for part in chain]
        words = [extent.image_words for extent in extents]
        shapes = {extent[2:] for extent in extents}
        height, width = shapes.pop() if len(shapes) == 1 else (1, gcd(*words))
        extent = Extent(extents[0].images, sum(words) // (height * width), height, width)
        whole = next((joined for joined, parts in self._parts.items() if parts == chain), chain[0])
        return whole, extent, sum(words[: chain.index(first)])

    def resolved(self, name: str, offset: int, axes: Iterable[Walk]) -> View:
        """A view of a tensor as one of its owner, whose images may lie further apart."""
        owner, extent, start = self.owner(name)
        own, wider = self.extents[name].image_words, extent.image_words

        def moved(walk: Walk) -> Walk:
            return walks.merged(
                (size, stride if stride % own else stride // own * wider)
                for size, stride in split_at(walk, own)
            )

        return View(owner, offset // own * wider + offset % own + start, tuple(map(moved, axes)))
