"""What is verified: a bundle with the model it came from, and seeded weights if it has none."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from compiler.lowering.lower import lower

from backends.dram_image import layer_image
from backends.mapping_file import MappingFile, read_mapping
from compiler.frontend.graph import Graph
from compiler.frontend.normalise import normalise
from compiler.ir.layers import Layer, Network
from compiler.ir.work import Layout
from compiler.mapping.goal import Strategy
from compiler.network_passes.bind import numeric_params
from compiler.network_passes.calibrate import (
    calibrate,
    seeded_input,
    seeded_samples,
    with_seeded_weights,
)
from compiler.network_passes.fuse import fusable_chains
from compiler.network_passes.quantise import Numerics, quantise, with_channel_scales
from grammars.bundle.arrays import exact_inputs, read_arrays
from grammars.bundle.folder import MODEL, SAMPLE, Contents, member
from grammars.errors import BundleError
from grammars.tooling.arrays import Array, Arrays
from runtime_sim.host import read_model
from runtime_sim.inference import read_image

log = logging.getLogger("cnnc")


@dataclass(frozen=True)
class Subject:
    contents: Contents
    mapping: MappingFile
    graph: Graph
    network: Network
    numerics: Mapping[str, Numerics]
    image: Array
    inputs: Arrays

    def layers(self, step: int) -> list[Layer]:
        by_name = {layer.name: layer for layer in self.network.layers}
        return [by_name[name] for name in self.mapping.layers[step].numerics]


def _with_seeded_scales(subject: Subject) -> Subject:
    """Quantise the seeded weights, and move each shift and bound of `master.cfg` to suit them."""
    contents, graph, network = subject.contents, subject.graph, subject.network
    manifest = contents.manifest
    ranges = calibrate(graph, network, [subject.inputs, *seeded_samples(graph, network)[1:]])
    scales = quantise(network, ranges, manifest.target.core)
    moves: dict[int, dict[str, int]] = {}
    image: list[Array] = [np.zeros(0, np.int16)]
    for at, (step, entry) in enumerate(
        zip(manifest.mesh_steps, subject.mapping.layers, strict=True)
    ):
        layers = subject.layers(at)
        old, new = (
            numeric_params(layers, numerics) for numerics in (subject.numerics, scales.numerics)
        )
        moves[step.number] = {name: new[name] - old[name] for name in new}
        if weights := layers[0].weights:
            image += layer_image(
                weights, scales.numerics[layers[0].name], entry.layout or Layout.PLAIN
            )
    configs = tuple(
        replace(
            config,
            params={
                name: value + moves[config.step].get(name, 0)
                for name, value in config.params.items()
            },
        )
        for config in contents.configs
    )
    tensors = {
        name: tensor.model_copy(update={"fraction_bits": scales.fraction_bits[name]})
        for name, tensor in manifest.tensors.items()
    }
    contents = replace(
        contents, configs=configs, manifest=manifest.model_copy(update={"tensors": tensors})
    )
    return replace(
        subject, contents=contents, numerics=scales.numerics, image=np.concatenate(image)
    )


def open_subject(contents: Contents, inputs: Arrays | None) -> Subject:
    manifest, folder = contents.manifest, contents.folder
    mapping = read_mapping(folder, manifest)
    graph = with_seeded_weights(
        normalise(read_model(folder), None, {}, [port.name for port in manifest.inputs])
    )
    numerics = {name: value for layer in mapping.layers for name, value in layer.numerics.items()}
    uneven = [name for name, value in numerics.items() if value.channel_bits]
    network = with_channel_scales(lower(graph, manifest.conv_only), uneven)
    if mapping.strategy == Strategy.BEST:
        network, _ = fusable_chains(network)
    same_tensors = all(
        network.shapes.get(name) == tensor.shape for name, tensor in manifest.tensors.items()
    )
    if numerics.keys() != {layer.name for layer in network.layers} or not same_tensors:
        raise BundleError(f"{folder / MODEL} is not the model that the bundle was compiled from")
    if inputs is None and SAMPLE in manifest.files:
        inputs = read_arrays(member(folder, SAMPLE), manifest.inputs)
    inputs = exact_inputs(
        seeded_input(graph.inputs, 0) if inputs is None else inputs, manifest.inputs
    )
    subject = Subject(contents, mapping, graph, network, numerics, read_image(contents), inputs)
    if not manifest.missing_weights:
        return subject
    log.warning("the model has no weight data: verifying with seeded weights")
    return _with_seeded_scales(subject)
