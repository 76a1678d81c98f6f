"""Choosing which of a tensor's digits become an operator's image, channel, row and column.

An operator that treats pixels alike need not visit them in the model's order. It follows the
order in memory instead, so a transpose before it costs nothing, and its result is a view too.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

from compiler.ir.constants import Constant
from compiler.ir.geometry import Access, Extent
from compiler.ir.layers import Shape, Use, View
from compiler.lowering.views import broadcast, in_order, split_at
from grammars.bundle import walks
from grammars.bundle.walks import Digit

IMAGE, CHANNEL, ROW, COLUMN = range(4)


class Place(NamedTuple):
    """One digit of the index along an axis of the model's tensor."""

    axis: int
    size: int
    stride: int
    level: int  # the axis of the stored tensor that it steps along


def places_of(view: View, stored: Extent) -> list[Place]:
    """Every digit of a view, in the model's order."""
    bounds = (stored.image_words, stored.pixels, stored.width)
    places = []
    for axis, walk in enumerate(view.axes):
        for words in bounds:
            walk = split_at(walk, words)
        for size, stride in walk:
            level = sum(abs(stride) < words for words in bounds) if stride else ROW
            places.append(Place(axis, size, stride, level))
    return places


@dataclass(frozen=True)
class Frame:
    shape: Shape
    places: Sequence[Place]
    slots: Sequence[Sequence[int]]  # for each of the operator's axes, the places that spell it

    @staticmethod
    def of(view: View, places: Sequence[Place], levels: Sequence[int]) -> "Frame":
        """Each place goes to the operator's axis that `levels` gives, in the order of memory."""
        order = sorted(range(len(places)), key=lambda at: -abs(places[at].stride))
        slots = [[at for at in order if levels[at] == level] for level in range(4)]
        return Frame(view.shape, places, slots)

    @property
    def extent(self) -> Extent:
        return Extent(*(prod(self.places[at].size for at in slot) for slot in self.slots))

    def access(self, view: View) -> Access | None:
        """How the operator walks a tensor that broadcasts to the frame's shape."""
        sizes = [place.size for place in self.places]
        digits = walks.regrouped(broadcast(view, self.shape).axes, sizes)
        if digits is None:
            return None
        return Access(*(walks.merged(d for at in slot for d in digits[at]) for slot in self.slots))

    def access_in_order(self, shape: Shape) -> Access:
        """The same, for a tensor that lies in the model's order. Every frame can walk that."""
        return self.use(in_order("", shape)).access

    def use(self, view: View) -> Use:
        """For a view that the frame was made from, or one in the model's order."""
        access = self.access(view)
        assert access is not None
        return Use(view.tensor, view.offset, access)

    def is_per_channel(self, shape: Shape) -> bool:
        """Whether a constant of that shape varies with the operator's channel alone."""
        image, _, row, column = self.access_in_order(shape)
        return not any(digit.stride for digit in (*image, *row, *column))

    def by_channel(self, constant: Constant) -> Constant:
        """Such a constant's value for each channel."""
        order = walks.offsets(self.access_in_order(constant.value.shape).channel)
        flat = constant.then("reshape", (-1,))
        if not order.any():
            return flat.then("broadcast", (len(order),))
        return (
            flat if order.tolist() == list(range(len(order))) else flat.then("take", order.tolist())
        )

    def with_channels(self, axis: int, size: int) -> "Frame":
        """The frame of a result that has `size` entries along the axis of the channels."""
        places = [place._replace(size=1) if place.axis == axis else place for place in self.places]
        slots = [*self.slots[:CHANNEL], [len(places)], *self.slots[CHANNEL + 1 :]]
        shape = (*self.shape[:axis], size, *self.shape[axis + 1 :])
        return Frame(shape, [*places, Place(axis, size, 0, CHANNEL)], slots)

    def result(self, name: str) -> View:
        """The model's tensor in the operator's output, which is laid densely."""
        extent, strides = self.extent, {}
        for level, slot in enumerate(self.slots):
            stride = prod(extent[level + 1 :])
            for at in reversed(slot):
                strides[at], stride = stride, stride * self.places[at].size
        axes: list[list[Digit]] = [[] for _ in self.shape]
        for at, place in enumerate(self.places):
            axes[place.axis].append(Digit(place.size, strides.get(at, 0)))
        return View(name, 0, tuple(map(walks.merged, axes)))


def memory_frame(view: View, stored: Extent) -> Frame:
    """For an operator that treats every element alone."""
    places = places_of(view, stored)
    return Frame.of(view, places, [place.level for place in places])


def channel_frame(view: View, stored: Extent, axes: Collection[int]) -> Frame:
    """For an operator whose channels are some axes of the model, and that treats pixels alike."""
    places = places_of(view, stored)
    levels = [
        CHANNEL if place.axis in axes else ROW if place.level == CHANNEL else place.level
        for place in places
    ]
    if COLUMN not in levels and ROW in levels:  # the lanes need something to run along
        rows = (at for at, level in enumerate(levels) if level == ROW)
        levels[min(rows, key=lambda at: abs(places[at].stride))] = COLUMN
    return Frame.of(view, places, levels)


def per_channel_frame(view: View, stored: Extent, shapes: Sequence[Shape]) -> Frame:
    """For an operator with constants of these shapes, each with one value for a channel."""
    frame = memory_frame(view, stored)
    if all(map(frame.is_per_channel, shapes)):
        return frame
    rank = len(view.axes)
    axes = {at for shape in shapes for at, size in enumerate(shape, rank - len(shape)) if size > 1}
    return channel_frame(view, stored, axes)
