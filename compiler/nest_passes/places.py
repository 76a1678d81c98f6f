"""Where the words of each role in a step lie, for the `address` pass."""

from compiler.ir.geometry import Access
from compiler.ir.layers import Stripes
from compiler.ir.operator import IFMAP, Role
from compiler.ir.plans import Choice, PaperPlan, PipelinePlan, Tile, cuts_of, widest
from compiler.ir.sizes import ceil_div
from compiler.ir.work import PSUMS, Operand, Work
from compiler.nest_passes.address import Place
from compiler.nest_passes.tiling.ahead import next_role
from compiler.nest_passes.tiling.chain import PROBE, probe_role
from grammars.languages.packets import packet_words
from grammars.target.machine import Target

_PACKETS = 2  # in a stripe of a tile


def weight_stripes(choice: Choice, operand: Operand, target: Target) -> Stripes:
    """Neighbouring slices, and a slice's successive tiles, find weights behind different ports."""
    work, plan, ports = choice.work, choice.plan, target.dram.ports
    if ports == 1 or not operand.is_weights or operand.access.image:
        return operand.stripes
    _, planes, _, words = operand.access.extent
    if operand.access != Access.dense((1, planes, 1, words)):
        return operand.stripes
    if isinstance(plan, PaperPlan):
        channels, columns = plan.slice_channels, plan.slice_width
    else:
        cuts = cuts_of(work, plan.slices, target.core)
        channels, columns = widest(cuts.out_channels), widest(cuts.columns)
    if operand.role == IFMAP:  # transposed, so a slice has some columns
        return Stripes(plan.tile.in_channels, columns)
    tile = work.regions(work.patches(Tile(1, plan.tile.in_channels, 1, 1).patch))[operand.role]
    channels = channels if operand.stage == work.anchor else plan.tile.in_channels
    if isinstance(plan, PipelinePlan):  # long stripes would keep the cores in one convoy
        channels = min(channels, ceil_div(_PACKETS * packet_words(target.noc), tile.columns.length))
    return Stripes(min(channels, ceil_div(planes, ports)), tile.columns.length % words)


def _own(role: Role, access: Access, pixels: int = 0, stripes: Stripes | None = None) -> Operand:
    return Operand(role, 0, role, role, access, pixels=pixels, stripes=stripes or Stripes())


def probe_offsets(work: Work) -> list[int]:
    """Where each inner result goes when a step is probed, and where they all end."""
    offsets = [0]
    for stage in work.stages[:-1]:
        offsets.append(offsets[-1] + stage.geometry.output.words)
    return offsets


def places_of(choice: Choice, target: Target) -> dict[Role, Place]:
    work = choice.work

    def striped(of: Choice, operand: Operand) -> Operand:
        return operand._replace(stripes=weight_stripes(of, operand, target))

    places = {
        each.role: Place(striped(choice, each), choice.home(each.role)) for each in work.operands
    }
    if ahead := choice.ahead:
        places |= {
            next_role(each.role): Place(striped(ahead, each)) for each in ahead.work.operands
        }
    for at, (stage, offset) in enumerate(zip(work.stages[:-1], probe_offsets(work), strict=False)):
        inner = _own(probe_role(at), Access.dense(stage.geometry.output))
        places[inner.role] = Place(inner, base=PROBE + offset)
    spilt = work.output._replace(width=work.output.width * target.core.psum_words)
    by_rows = Stripes(pixels=spilt.width if target.dram.ports > 1 else 0)
    return places | {PSUMS: Place(_own(PSUMS, Access.dense(spilt), spilt.pixels, by_rows))}
