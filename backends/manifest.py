"""`manifest.json`, from a compiled network."""

from collections.abc import Iterable
from math import prod

from compiler.driver import Compiled, Step
from compiler.ir.layers import Shape
from compiler.ir.plans import Home, Local, feature_maps, widest
from grammars.bundle.manifest import HostStep, Manifest, MeshStep, Piece, Tensor

# The watchdog's limit for a step: generous for edits, yet soon reached by a runaway loop.
_LIMIT_FACTOR, _LIMIT_CYCLES = 20, 1_000_000


def _pieces(home: Home, shape: Shape, address: int) -> tuple[Piece, ...]:
    if home is None:
        return ()
    if isinstance(home, Local):
        stride, boxes = widest(home.pixels), home.boxes()
        image_stride = stride * widest(home.channels)
    else:
        stride, pixels = home.pixels, prod(shape[2:])
        image_stride = stride * shape[1]
        boxes = [((0, shape[1]), (at, min(at + stride, pixels))) for at in range(0, pixels, stride)]
    return tuple(
        Piece(
            core=core,
            address=address,
            channels=channels,
            pixels=run,
            stride=stride,
            image_stride=image_stride,
        )
        for core, (channels, run) in enumerate(boxes)
    )


def _tensors(compiled: Compiled) -> dict[str, Tensor]:
    network, tensors = compiled.network, {}
    homes = {
        step.task.layers[-1].output: step.task.choice.homes.ofmap for step in compiled.mesh_steps
    }
    for name, shape in network.shapes.items():
        if name in compiled.dram.tensors or name in compiled.sram.tensors:
            tensors[name] = Tensor(
                shape=shape,
                fraction_bits=compiled.scales.fraction_bits[name],
                address=compiled.dram.tensors.get(name),
                image_stride=network.image_stride(name),
                pieces=_pieces(homes.get(name), shape, compiled.sram.tensors.get(name, (0,))[0]),
            )
    return tensors


def _mesh_step(number: int, step: Step) -> MeshStep:
    layers = step.task.layers
    output, geometry = layers[-1].output, layers[0].geometry
    return MeshStep(
        number=number,
        name=step.task.name,
        nodes=tuple(node for layer in layers for node in layer.nodes),
        inputs=tuple(name for name in feature_maps(layers).values() if name != output),
        output=output,
        zero_macs=geometry.executed_macs - geometry.macs,
        cycle_limit=_LIMIT_FACTOR * step.prediction.activity.cycles + _LIMIT_CYCLES,
    )


def build_manifest(compiled: Compiled, model: str, files: Iterable[str]) -> Manifest:
    numbers = {step.task: number for number, step in enumerate(compiled.mesh_steps)}
    return Manifest(
        model=model,
        target=compiled.target,
        conv_only=compiled.conv_only,
        inputs=compiled.graph.inputs,
        outputs=compiled.graph.outputs,
        missing_weights=compiled.graph.missing,
        image_words=0 if compiled.graph.missing else compiled.dram.image_words,
        dram_words=compiled.dram.words,
        tensors=_tensors(compiled),
        steps=tuple(
            _mesh_step(numbers[step.task], step)
            if isinstance(step, Step)
            else HostStep(nodes=step.nodes, outputs=step.outputs)
            for step in compiled.steps
        ),
        free_nodes=compiled.network.free_nodes,
        files=tuple(sorted(files)),
    )
