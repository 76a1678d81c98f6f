"""Views against NumPy's own reshapes, transposes and slices."""

from math import prod
from random import Random

import numpy as np

from compiler.ir.geometry import Extent
from compiler.lowering import views
from compiler.lowering.memory import Memory
from grammars.bundle import walks


def words_of(view):
    return (view.offset + walks.offsets(sum(view.axes, ()))).reshape(view.shape)


def changed(rng, view, array):
    """The same random change of both. The view may be None."""
    axis, kind = rng.randrange(array.ndim), rng.choice(["reshape", "transpose", "take"])
    if kind == "transpose":
        order = rng.sample(range(array.ndim), array.ndim)
        return views.transposed(view, order), array.transpose(order)
    if kind == "take":
        size = array.shape[axis]
        indices = range(size)[rng.randrange(size) :: rng.choice([1, 2, -1])]
        return views.taken(view, axis, indices), array.take(indices, axis)
    first = rng.choice([n for n in range(1, array.size + 1) if array.size % n == 0])
    array = array.reshape(first, -1)
    return views.reshaped(view, array.shape), array


def test_a_view_has_the_words_that_numpy_gives_whenever_digits_can_say_it():
    rng, said = Random(0), 0
    for _ in range(400):
        shape = tuple(rng.choices([1, 2, 3, 4, 6], k=4))
        view, array = views.in_order("t", shape), np.arange(prod(shape)).reshape(shape)
        for _ in range(4):
            view, array = changed(rng, view, array)
            if view is None:
                break
            said += 1
            assert np.array_equal(words_of(view), array)

    assert said > 1200


def test_a_view_of_a_part_moves_with_it_into_the_whole():
    memory = Memory()
    memory.extents |= {"a": Extent(2, 1, 2, 3), "b": Extent(2, 3, 2, 3)}
    memory.join("whole", ["a", "b"])
    view = views.transposed(views.in_order("b", (2, 3, 2, 3)), [0, 2, 3, 1])

    moved = memory.resolved(*view)

    assert moved.tensor == "whole"
    expected = np.arange(48).reshape(2, 4, 2, 3)[:, 1:].transpose(0, 2, 3, 1)
    assert np.array_equal(words_of(moved), expected)


def test_a_tensor_whose_view_runs_across_images_can_no_longer_be_a_part():
    memory, whole = Memory(), views.in_order("a", (2, 3, 1, 1))
    memory.extents["a"] = Extent(2, 3, 1, 1)
    assert memory.parts(whole, images=2) == ["a"]

    assert memory.admits(views.reshaped(whole, (3, 2)))

    assert memory.parts(whole, images=2) is None
