"""Every file of a bundle."""

import io
from collections.abc import Iterator
from pathlib import Path

from backends.atomic import Chunks, write_folder
from backends.dram_image import layer_image
from backends.manifest import build_manifest
from backends.mapping_entries import build_mapping
from backends.mapping_file import mapping_text
from backends.render import program_name, render_header, render_master, render_program
from compiler.driver import Compiled, Step
from grammars.bundle import folder as bundle
from grammars.bundle.arrays import write_arrays
from grammars.languages.master import Config
from grammars.languages.packets import encode
from grammars.target.machine import Mesh
from grammars.tooling.arrays import Array


def _configs(number: int, step: Step, mesh: Mesh) -> list[Config]:
    nest = step.nest
    name = program_name(number, step.task.name)
    params = step.nest.params
    return [
        Config(
            number,
            position,
            name,
            {p: nest.per_core[p][core] if p in nest.per_core else step.params[p] for p in params},
        )
        for core, position in enumerate(mesh.core_positions[: nest.cores])
    ]


def _dram_image(compiled: Compiled) -> Iterator[Array]:
    for step in compiled.mesh_steps:
        layer = step.task.layers[0]
        if layer.weights and not compiled.graph.missing:
            yield from layer_image(
                layer.weights, compiled.scales.numerics[layer.name], step.task.choice.work.layout
            )


def write_bundle(compiled: Compiled, model: str, folder: Path) -> None:
    steps = compiled.mesh_steps
    programs = {program_name(number, step.task.name): step for number, step in enumerate(steps)}
    signatures = {name: step.nest.params for name, step in programs.items()}
    configs = [_configs(number, step, compiled.target.mesh) for number, step in enumerate(steps)]
    texts = {bundle.program_file(name): render_program(step) for name, step in programs.items()}
    files: dict[str, Chunks] = {
        bundle.DRAM_IMAGE: _dram_image(compiled),
        bundle.MODEL: [compiled.graph.to_onnx().SerializeToString(deterministic=True)],
        bundle.MASTER_FLITS: [encode(step, signatures, compiled.target) for step in configs],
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
        bundle.MASTER_HEADER: render_header(manifest, packets, signatures),
        bundle.MAPPING: mapping_text(build_mapping(compiled, manifest)),
        bundle.MANIFEST: manifest.model_dump_json(indent=1) + "\n",
    }
    write_folder(folder, files | {name: [text.encode()] for name, text in texts.items()})
