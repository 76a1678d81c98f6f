"""Reshapes, transposes and slices as changes of a view. None means that digits cannot say it."""

from collections.abc import Sequence
from math import prod

from compiler.ir.geometry import Extent
from compiler.ir.layers import Shape, View
from grammars.bundle import walks
from grammars.bundle.walks import Digit, Walk


def extent_of(shape: Shape) -> Extent:
    """How the mesh sees a tensor that lies in the model's own order."""
    if len(shape) < 3:
        images, planes = (1, 1, *shape)[-2:]
        return Extent(images, planes, 1, 1)
    return Extent(shape[0], shape[1], prod(shape[2:-1]), shape[-1])


def in_order(tensor: str, shape: Shape) -> View:
    return View(tensor, 0, walks.dense(shape))


def is_in_order(view: View) -> bool:
    return tuple(map(walks.merged, view.axes)) == walks.dense(view.shape)


def reshaped(view: View, shape: Sequence[int]) -> View | None:
    axes = walks.regrouped(view.axes, shape)
    return None if axes is None else view._replace(axes=axes)


def transposed(view: View, order: Sequence[int]) -> View:
    return view._replace(axes=tuple(view.axes[axis] for axis in order))


def broadcast(view: View, shape: Shape) -> View:
    axes = ((),) * (len(shape) - len(view.axes)) + view.axes
    spread = (walk or walks.merged([(size, 0)]) for walk, size in zip(axes, shape, strict=True))
    return view._replace(axes=tuple(spread))


def _as_digits(offsets: Sequence[int]) -> Walk | None:
    """The walk that visits these offsets from the first one on, if there is one."""
    if len(offsets) == 1:
        return ()
    stride, size = offsets[1] - offsets[0], 2
    while size < len(offsets) and offsets[size] - offsets[size - 1] == stride:
        size += 1
    if len(offsets) % size or (outer := _as_digits(offsets[::size])) is None:
        return None
    walk = (*outer, Digit(size, stride))
    return walk if (walks.offsets(walk) + offsets[0]).tolist() == list(offsets) else None


def taken(view: View, axis: int, indices: Sequence[int]) -> View | None:
    """Some entries of an axis, in any order that has a pattern."""
    offsets = walks.offsets(view.axes[axis])[list(indices)].tolist()
    if (walk := _as_digits(offsets)) is None:
        return None
    axes = (*view.axes[:axis], walk, *view.axes[axis + 1 :])
    return View(view.tensor, view.offset + offsets[0], axes)


def split_at(walk: Walk, words: int) -> Walk:
    """The same walk, in which no digit steps both within and across blocks of `words`."""
    digits = []
    for size, stride in walk:
        inside = words // stride if 0 < stride < words and words % stride == 0 else size
        if inside < size and size % inside == 0:
            digits += [Digit(size // inside, words), Digit(inside, stride)]
        else:
            digits.append(Digit(size, stride))
    return tuple(digits)


def keeps_images_apart(view: View, image_words: int) -> bool:
    """Whether the view would still hold with gaps between its tensor's images."""
    digits = [digit for walk in view.axes for digit in split_at(walk, image_words)]
    low, high = walks.reach([tuple(digit for digit in digits if digit.stride % image_words)])
    return view.offset % image_words + low >= 0 and view.offset % image_words + high < image_words
