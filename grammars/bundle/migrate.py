"""What a manifest of format 1 does not say, worked out from what it does."""

from pathlib import Path

from grammars.bundle.manifest import HostStep, Manifest, MeshStep, Unavoidable


def _sources(model: Path) -> dict[str, tuple[list[str], list[str]]]:
    """What each node reads and writes. Nothing if the model is damaged: `run` will say so."""
    import onnx
    from google.protobuf.message import DecodeError

    from grammars.tooling.onnx_tools import reads

    try:
        nodes = onnx.load_model_from_string(model.read_bytes()).graph.node
    except (DecodeError, OSError):
        return {}
    return {node.name: (reads(node), list(node.output)) for node in nodes}


def _with_host_inputs(manifest: Manifest, model: Path) -> tuple[MeshStep | HostStep, ...]:
    nodes, steps = _sources(model) if manifest.host_steps else {}, []
    from_host = {port.name for port in manifest.inputs}
    meshed = (
        manifest.tensors.keys() - from_host - {n for s in manifest.host_steps for n in s.outputs}
    )
    for step in manifest.steps:
        if isinstance(step, HostStep):
            read = (name for node in step.nodes for name in nodes.get(node.name, ((),))[0])
            inputs = tuple(name for name in dict.fromkeys(read) if name in meshed)
            returns = any(name in manifest.tensors for name in step.outputs)
            step = step.model_copy(update={"inputs": inputs, "trip": bool(inputs) and returns})
        steps.append(step)
    return tuple(steps)


def from_format_1(manifest: Manifest, model: Path) -> Manifest:
    manifest = manifest.model_copy(update={"steps": _with_host_inputs(manifest, model)})
    tensors, hosts = manifest.tensors, manifest.host_steps
    written = {port.name for port in manifest.inputs} | {n for step in hosts for n in step.outputs}
    read = {*manifest.outputs, *(name for step in hosts for name in step.inputs)} - written
    words = Unavoidable(
        # The weights come first, also where the model has no data for them.
        weights=min(
            (each.address for each in tensors.values() if each.address is not None), default=0
        ),
        inputs=sum(tensors[name].words for name in written & tensors.keys()),
        outputs=sum(tensors[name].words for name in read & tensors.keys()),
    )
    return manifest.model_copy(update={"unavoidable": words})
