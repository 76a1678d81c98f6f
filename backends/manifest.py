"""`manifest.json`, from a compiled network."""

from collections.abc import Iterable, Iterator, Mapping

from compiler.driver import Compiled
from compiler.ir.geometry import Access, Extent
from compiler.ir.layers import Host, Use, View
from compiler.ir.operator import OFMAP
from compiler.ir.plans import Home, Local
from compiler.lowering.views import extent_of, is_in_order
from compiler.nest_passes.places import weight_stripes
from compiler.network_passes.quantise import planes_touched
from compiler.prediction.bound import unavoidable_words
from compiler.programs import Step
from grammars.bundle.manifest import (
    HostStep,
    Manifest,
    MeshStep,
    Piece,
    StripedWeights,
    Stripes,
    Tensor,
)
from grammars.tooling.arrays import Array

# The watchdog's limit for a step: generous for edits, yet soon reached by a runaway loop.
_LIMIT_FACTOR, _LIMIT_CYCLES = 20, 1_000_000


def _pieces(home: Home, extent: Extent, address: int) -> tuple[Piece, ...]:
    if home is None:
        return ()
    if isinstance(home, Local):
        (planes, stride), boxes = home.strides, dict(enumerate(home.boxes()))
    else:
        planes, stride, pixels = extent.planes, home.pixels, extent.pixels
        boxes = {
            home.owner(run): ((0, planes), (run * stride, min((run + 1) * stride, pixels)))
            for run in range(home.runs)
        }
    place = {"address": address, "stride": stride, "image_stride": stride * planes}
    return tuple(
        Piece(core=core, channels=box[0], pixels=box[1], **place) for core, box in boxes.items()
    )


def with_scales(
    tensors: Mapping[str, Tensor], extents: Mapping[str, Extent], plane_bits: Mapping[str, Array]
) -> dict[str, Tensor]:
    """A view gets the least fraction bits of the planes that it has words in."""
    scaled = {}
    for name, tensor in tensors.items():
        bits = plane_bits[tensor.within or name]
        extra = bits - bits.min()
        if tensor.within and extra.any():
            use = Use(
                "", tensor.offset, Access(column=tuple(d for walk in tensor.axes for d in walk))
            )
            bits = bits[planes_touched(use, extents[tensor.within])]
        own = tuple(extra.tolist()) if extra.any() and not tensor.within else ()
        scaled[name] = tensor.model_copy(
            update={"fraction_bits": int(bits.min()), "extra_bits": own}
        )
    return scaled


def _view(view: View, owner: Tensor) -> Tensor:
    """It has an address of its own too, if each of its images lies in order behind one port."""
    image, *rest = view.axes or ((),)
    plain = len(image) <= 1 and is_in_order(View("", 0, tuple(rest))) and owner.stripes == Stripes()
    stride = image[0].stride if image else 0
    place = (
        {"address": (owner.address or 0) + view.offset, "image_stride": stride}
        if plain and stride >= 0
        else {}
    )
    return Tensor(
        shape=view.shape,
        fraction_bits=0,
        within=view.tensor,
        offset=view.offset,
        axes=view.axes,
        **place,
    )


def _tensors(compiled: Compiled) -> dict[str, Tensor]:
    network, dram, sram, tensors = compiled.network, compiled.dram, compiled.sram, {}
    homes = {task.layers[-1].output: task.choice.home(OFMAP) for task in compiled.tasks}
    for name, extent in network.tensors.items():
        if name in dram.tensors or name in sram.tensors:
            view, stripes = network.exposed.get(name), network.stripes.get(name, ())
            tensors[name] = Tensor(
                shape=view.shape
                if view and len(view.shape) > 1 and extent_of(view.shape) == extent
                else extent,
                fraction_bits=0,
                address=dram.tensors.get(name),
                image_stride=extent.image_words,
                pieces=_pieces(homes.get(name), extent, sram.tensors.get(name, (0,))[0]),
                stripes=Stripes(**dict(zip(Stripes.model_fields, stripes, strict=False))),
            )
    for name, view in network.exposed.items():
        if name != view.tensor:
            tensors[name] = _view(view, tensors[view.tensor])
    return with_scales(tensors, network.tensors, compiled.scales.plane_bits)


def _striped_weights(compiled: Compiled) -> Iterator[StripedWeights]:
    for task in compiled.tasks:
        for operand in filter(lambda each: each.is_weights, task.choice.work.operands):
            if (stripes := weight_stripes(task.choice, operand, compiled.target)).planes:
                _, planes, _, words = operand.access.extent
                address = compiled.dram.constants[
                    task.layers[operand.stage].name, operand.layer_role
                ]
                dealt = Stripes(**stripes._asdict())
                yield StripedWeights(
                    address=address, planes=planes, plane_words=words, stripes=dealt
                )


def _mesh_step(number: int, step: Step, batch: int) -> MeshStep:
    task, entries, activity = step.task, step.run.entries, step.prediction.activity
    macs = sum(layer.macs for layer in task.layers)
    return MeshStep(
        number=number,
        name=task.name,
        nodes=tuple(dict.fromkeys(node for layer in task.layers for node in layer.nodes)),
        inputs=tuple(name for role, name in task.feature_maps.items() if role != OFMAP),
        output=task.layers[-1].output,
        entries=(entries.start, entries.stop) if len(entries) < batch else None,
        zero_macs=activity.macs - (macs * entries.stop // batch - macs * entries.start // batch),
        cycle_limit=_LIMIT_FACTOR * activity.cycles + _LIMIT_CYCLES,
    )


def _host_step(step: Host, compiled: Compiled) -> HostStep:
    network = compiled.network
    stored = (
        name for name in step.inputs if name in network.exposed and name not in network.from_host
    )
    return HostStep(nodes=step.nodes, inputs=tuple(stored), outputs=step.outputs, trip=step.trip)


def build_manifest(compiled: Compiled, model: str, files: Iterable[str]) -> Manifest:
    network = compiled.network
    numbers = {id(step): number for number, step in enumerate(compiled.mesh_steps)}
    return Manifest(
        model=model,
        target=compiled.target,
        conv_only=compiled.conv_only,
        inputs=compiled.graph.inputs,
        outputs=compiled.graph.outputs,
        missing_weights=compiled.graph.missing,
        image_words=0 if compiled.graph.missing else compiled.dram.image_words,
        dram_words=compiled.dram.words,
        unavoidable=unavoidable_words(network),
        striped_weights=tuple(_striped_weights(compiled)),
        batch=network.batch,
        tensors=_tensors(compiled),
        steps=tuple(
            _mesh_step(numbers[id(step)], step, network.batch)
            if isinstance(step, Step)
            else _host_step(step, compiled)
            for step in compiled.steps
        ),
        free_nodes=network.free_nodes,
        files=tuple(sorted(files)),
    )
