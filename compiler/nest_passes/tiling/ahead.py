"""Loading a later step's first weights, while this step leaves the DRAM idle."""

from functools import lru_cache

from compiler.ir.builder import Builder
from compiler.ir.nest import Move, Rows
from compiler.ir.operator import Role
from compiler.ir.plans import Choice, PipelinePlan, Share, boxes, cuts_of, patch_of
from compiler.ir.sizes import ONE, Region, Span
from compiler.nest_passes.forward import sharing_tree
from compiler.nest_passes.tiling.parts import Part, move_part
from compiler.nest_passes.tiling.slice import cadence_of, early
from grammars.languages.expr import Var
from grammars.target.machine import Core


def next_role(role: Role) -> Role:
    return f"next_{role}"


@lru_cache(maxsize=64)
def first_weights(choice: Choice, core: Core) -> dict[Role, list[Region]]:
    """What each core would read from DRAM of each kind of weights, before its first turn."""
    work, plan = choice.work, choice.plan
    assert isinstance(plan, PipelinePlan)
    slices = boxes(cuts_of(work, plan.slices, core))
    firsts = [work.regions(work.patches(patch_of(work, box, plan.tile))) for box in slices]
    found = {}
    for operand in filter(lambda each: each.is_weights, work.operands):
        regions = [first[operand.role] for first in firsts]
        if operand.own_role in plan.forward:
            parents = sharing_tree(work, plan, operand.own_role, core)["parent"]
            regions = [
                _nothing(each) if at >= 0 else each
                for each, at in zip(regions, parents, strict=True)
            ]
        found[operand.role] = regions
    return found


def ahead_words(choice: Choice, core: Core) -> int:
    """Of all cores together."""
    return int(sum(each.words for own in first_weights(choice, core).values() for each in own))


def _nothing(region: Region) -> Region:
    return region._replace(channels=region.channels._replace(length=0))


def loading_cores(choice: Choice, core: Core) -> int:
    """How many cores, from core 0 on, it takes to load those."""
    by_role = first_weights(choice, core).values()
    return 1 + max(at for regions in by_role for at, each in enumerate(regions) if each.words)


def _cut(regions: list[Region], share: Share) -> tuple[list[Region], list[int]]:
    """A share of each region's channels, and how many channels lie before it."""
    ends = [[each.channels.length * at // share.of for at in share[:2]] for each in regions]
    return [
        each._replace(channels=Span(each.channels.start + begin, end - begin))
        for each, (begin, end) in zip(regions, ends, strict=True)
    ], [begin for begin, _ in ends]


def load_ahead(b: Builder, ahead: Choice, share: Share, cores: int, part: Part, core: Core) -> None:
    full = cadence_of(ahead, core).regions
    for role, own in first_weights(ahead, core).items():
        regions, name = [*own, *[_nothing(own[0])] * cores][:cores], next_role(role)
        regions, skips = _cut(regions, share)
        sizes = zip(*((*each.channels, *each.columns) for each in regions), strict=True)
        fields = zip(("plane", "planes", "left", "words"), sizes, strict=True)
        plane, planes, left, words = (b.param(f"{name}_{field}", each) for field, each in fields)
        image = b.param(f"{name}_image", [each.image for each in regions])
        channels, columns = Span(plane, planes), Span(left, words)
        move = Move(True, name, image=image, channels=channels, columns=columns)
        skip, pitch = b.param(f"{name}_skip", skips), full[role].columns.length
        buffer = Rows(Var(next_role(early(role))) + skip * pitch, 0, pitch)
        with b.scope():
            move_part(b, move, buffer, ONE, part)
