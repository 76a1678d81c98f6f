"""Every file of a bundle."""

import io
import zlib
from collections.abc import Iterator
from pathlib import Path

from backends.atomic import Chunks, write_folder
from backends.dram_image import layer_image
from backends.layers_file import LayersFile, inner_bits, layers_text, record_of
from backends.manifest import build_manifest
from backends.mapping_entries import build_mapping
from backends.mapping_file import mapping_text
from backends.render import program_name, render_header, render_master, render_program
from compiler.driver import Compiled
from compiler.ir.operator import Layout
from compiler.ir.plans import Task
from compiler.ir.work import prefix
from compiler.programs import Step
from grammars.bundle import folder as bundle
from grammars.bundle.arrays import write_arrays
from grammars.bundle.manifest import FORMAT_VERSION
from grammars.languages.master import Config
from grammars.languages.packets import encode
from grammars.target.machine import Target
from grammars.tooling.arrays import Array


def _configs(number: int, step: Step, program: str, target: Target) -> list[Config]:
    nest = step.nest
    common = {name: 0 if name in nest.per_core else step.params[name] for name in nest.params}
    own = {name: nest.values(name) for name in nest.params if name in nest.per_core}
    return [
        Config(number, position, program, common | {name: own[name][core] for name in own})
        for core, position in enumerate(target.core_positions[: nest.cores])
    ]


def _is_transposed(task: Task, stage: int) -> bool:
    return stage == 0 and task.choice.work.layout == Layout.TRANSPOSED


class _Weights:
    """`dram.bin`, and then `layers.json` with the checksums of what was written."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled
        self.stages = [(task, *each) for task in compiled.tasks for each in enumerate(task.layers)]
        self.checksums: dict[str, int] = {}

    def image(self) -> Iterator[Array]:
        for task, stage, layer in () if self.compiled.graph.missing else self.stages:
            self.checksums[layer.name], numerics = 0, self.compiled.scales.numerics[layer.name]
            for words in layer_image(layer, numerics, _is_transposed(task, stage)):
                self.checksums[layer.name] = zlib.crc32(words.data, self.checksums[layer.name])
                yield words

    def layers(self) -> Iterator[bytes]:
        compiled, network, records = self.compiled, self.compiled.network, []
        for task, stage, layer in self.stages:
            anchor, tile = task.choice.work.anchor, task.choice.plan.tile
            in_its_step = {
                "prefix": prefix(stage),
                "transposed": _is_transposed(task, stage),
                "sum_channels": (tile if stage == anchor else layer.operator.geometry).in_channels,
                "checksum": self.checksums.get(layer.name),
            }
            records.append(
                record_of(
                    layer, compiled.dram.constants, bool(compiled.graph.missing), **in_its_step
                )
            )
        tables = {"tensors": network.tensors, "exposed": network.exposed, "layers": records}
        stored = {*compiled.dram.tensors, *compiled.sram.tensors}
        tables["inner_bits"] = inner_bits(compiled.scales.plane_bits, stored)
        yield layers_text(LayersFile(format_version=FORMAT_VERSION, **tables)).encode()


def write_bundle(compiled: Compiled, model: str, folder: Path) -> None:
    steps, weights = compiled.mesh_steps, _Weights(compiled)
    names: dict[int, str] = {}  # the runs of a step share their program
    for number, step in enumerate(steps):
        names.setdefault(id(step.nest), program_name(number, step.task.name))
    programs = {names[id(step.nest)]: step for step in steps}
    signatures = {name: step.nest.params for name, step in programs.items()}
    configs = [
        _configs(at, step, names[id(step.nest)], compiled.target) for at, step in enumerate(steps)
    ]
    flits = [encode(step, signatures, compiled.target) for step in configs]
    texts = {bundle.program_file(name): render_program(step) for name, step in programs.items()}
    files: dict[str, Chunks] = {
        bundle.DRAM_IMAGE: weights.image(),
        bundle.LAYERS: weights.layers(),
        bundle.MODEL: (
            each.to_onnx().SerializeToString(deterministic=True) for each in [compiled.graph]
        ),
        bundle.SOURCE: (each.source() for each in [compiled.graph]),
        bundle.MASTER_FLITS: flits,
    }
    if compiled.sample is not None:
        sample = io.BytesIO()
        write_arrays(sample, compiled.sample)
        files[bundle.SAMPLE] = [sample.getvalue()]
    rest = (bundle.MANIFEST, bundle.MAPPING, bundle.MASTER_TEXT, bundle.MASTER_HEADER)
    manifest = build_manifest(compiled, model, (*texts, *files, *rest))
    packets = list(zip(manifest.mesh_steps, configs, strict=True))
    texts |= {
        bundle.MASTER_TEXT: render_master(manifest, packets),
        bundle.MASTER_HEADER: render_header(manifest, packets, flits, signatures),
        bundle.MAPPING: mapping_text(build_mapping(compiled, manifest)),
        bundle.MANIFEST: manifest.model_dump_json(indent=1) + "\n",
    }
    write_folder(folder, files | {name: [text.encode()] for name, text in texts.items()})
