"""Which runs of a chain are worth trying as one step."""

from collections.abc import Iterator

from compiler.ir.layers import Layer
from compiler.ir.operator import FILTERS, Layout
from compiler.ir.work import covers_input_once
from compiler.mapping.pins import Pins, refusal

Span = tuple[Layer, ...]  # layers that run as one step

MOST_SUMS, MOST_STAGES = 2, 4  # in a step; only stages that need a buffer of their own count
_WEIGHTS_FOR_EACH_WORD = 4  # an inner tensor that is smaller than that saves less than it costs


def _is_light(layer: Layer) -> bool:
    """Whether fusing it into the layer before costs nothing but its own operands."""
    traits = layer.operator.traits
    return traits.in_place and not traits.whole_channels


def fuses_sums(span: Span) -> bool:
    return sum(layer.operator.traits.sums_channels for layer in span) > 1


def can_fuse(span: Span) -> bool:
    """Only the anchor can have groups, and nothing that needs all channels can follow those."""
    sums = [at for at, layer in enumerate(span) if layer.operator.traits.sums_channels]
    grouped = [at for at in sums if span[at].operator.geometry.groups > 1]
    whole = any(layer.operator.traits.whole_channels for layer in span)
    return not grouped or (grouped == sums[-1:] and not whole)


def _may_pay(span: Span) -> bool:
    sums = [layer for layer in span if layer.operator.traits.sums_channels]
    if len(sums) > MOST_SUMS or sum(not _is_light(layer) for layer in span) > MOST_STAGES:
        return False
    if len(sums) < 2:
        return True
    # Every core needs all of the first one's weights, or else computes its result again.
    weights = sums[0].uses[FILTERS].access.extent.image_words
    return weights <= _WEIGHTS_FOR_EACH_WORD * sums[0].operator.geometry.output.words


def _suits_pin(span: Span) -> bool:
    """A pin that says nothing of fusion is about its own layer, so it must stay the anchor."""
    later = [layer.operator for layer in span[1:]]
    mixes = any(each.traits.sums_channels or each.traits.whole_channels for each in later)
    return not mixes and all(map(covers_input_once, later))


def _pinned_span(chain: Span, start: int, names: tuple[str, ...], pins: Pins) -> Span:
    span, first = chain[start : start + 1 + len(names)], chain[start].name
    if tuple(layer.name for layer in span[1:]) != names:
        following = ", ".join(repr(layer.name) for layer in chain[start + 1 : start + 9])
        raise refusal(
            first,
            "fuse must list the layers after it, each of which alone reads the one before",
            f"here those are: {following or 'none'}",
        )
    if taken := [name for name in names if name in pins]:
        raise refusal(first, f"{taken[0]!r} is fused into it, and so cannot have a pin of its own")
    if not can_fuse(span):
        raise refusal(first, "a grouped convolution must be the last convolution of its step")
    return span


def pieces(chain: Span, pins: Pins) -> Iterator[tuple[Span, bool]]:
    """The chain cut wherever a pin begins or ends a step, and whether each piece is fixed."""
    start = 0
    while start < len(chain):
        pin = pins.get(chain[start].name)
        if pin and pin.fuse is not None:
            piece, fixed = _pinned_span(chain, start, pin.fuse, pins), True
        else:
            end = next(
                (at for at in range(start + 1, len(chain)) if chain[at].name in pins), len(chain)
            )
            piece, fixed = chain[start:end], False
        yield piece, fixed
        start += len(piece)


def spans(piece: Span, pins: Pins) -> Iterator[Span]:
    """Light layers go with the layer before them, unless that would cost it its best layout."""
    cuts = [0]
    for at, layer in enumerate(piece[1:], 1):
        transposes = [
            each.operator.laid_out(Layout.TRANSPOSED) for each in (piece[cuts[-1]], layer)
        ]
        if not _is_light(layer) or (transposes[0] and not transposes[1]):
            cuts.append(at)
    cuts.append(len(piece))
    for index, start in enumerate(cuts):
        for end in cuts[index + 1 : index + 1 + MOST_STAGES + 1]:
            span = piece[start:end]
            shortest = end == cuts[index + 1]
            if shortest or (
                can_fuse(span) and _may_pay(span) and (span[0].name not in pins or _suits_pin(span))
            ):
                yield span
