"""From a bundle of any format, with or without weights, to the `Subject` of the checks."""

import logging
from dataclasses import replace

from backends.layers_file import read_layers
from backends.mapping_file import read_mapping
from cnnc.verification.format1 import read_format_1
from cnnc.verification.seeding import seeded_weights, with_seeded_scales
from cnnc.verification.subject import Subject, absent_weights, consistent, stored_graph
from compiler.network_passes.calibrate import seeded_input
from grammars.bundle.arrays import exact_inputs, read_arrays
from grammars.bundle.folder import LAYERS, MAPPING, MODEL, SAMPLE, Contents, member
from grammars.errors import BundleError
from grammars.tooling.arrays import Arrays
from runtime_sim.host import read_model
from runtime_sim.inference import read_image

log = logging.getLogger("cnnc")


def open_subject(contents: Contents, inputs: Arrays | None) -> Subject:
    manifest, folder = contents.manifest, contents.folder
    mapping, model = read_mapping(folder, manifest), read_model(folder)
    nodes = {node.name for node in model.graph.node}
    if not all(nodes.issuperset(step.nodes) for step in manifest.rows):
        raise BundleError(f"{folder / MODEL} is not the model that the bundle was compiled from")
    with consistent(folder):
        seeded = seeded_weights(model, absent_weights(model, manifest))
        graph = stored_graph(model, manifest, seeded)
        if manifest.format_version == 1:
            manifest, layers = read_format_1(manifest, mapping, graph)
            contents = replace(contents, manifest=manifest)
        else:
            layers = read_layers(folder)
    numerics = {name: value for row in mapping.layers for name, value in row.numerics.items()}
    listed = list(numerics) == [record.name for record in layers.layers]
    if not (listed and all(row.numerics for row in mapping.layers)):
        message = f"{folder / MAPPING} does not list the layers of {LAYERS}"
        raise BundleError(message, "compile the model again")
    if inputs is None and SAMPLE in manifest.files:
        inputs = read_arrays(member(folder, SAMPLE), manifest.inputs)
    inputs = exact_inputs(seeded_input(graph, 0) if inputs is None else inputs, manifest.inputs)
    image = read_image(contents)
    subject = Subject(contents, mapping, layers, graph, numerics, image, inputs, seeded)
    if not manifest.missing_weights:
        return subject
    log.warning("the model has no weight data: verifying with seeded weights")
    with consistent(folder):
        return with_seeded_scales(subject)
