"""Opening a bundle: every file is parsed and checked before anything runs."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from grammars.bundle.manifest import FORMAT_VERSION, Manifest
from grammars.bundle.migrate import from_format_1
from grammars.errors import BundleError, suggest
from grammars.languages.master import Config, parse_master
from grammars.languages.program import Program
from grammars.languages.program_parser import parse_program
from grammars.tooling.files import read_json, read_text, validate

MANIFEST = "manifest.json"
MASTER_TEXT = "master.cfg"
MASTER_FLITS = "master.bin"
MASTER_HEADER = "master_config.h"
DRAM_IMAGE = "dram.bin"
MAPPING = "mapping.json"
LAYERS = "layers.json"
MODEL = "model.onnx"
SOURCE = "source.onnx"
SAMPLE = "sample.npz"
COMMITTED = ".cnnc-committed"  # a new bundle whose files have not all been moved in yet

_MAX_MASTER_BYTES = 1 << 30  # it has a line for each core, step and part of the batch

log = logging.getLogger("cnnc")


def program_file(name: str) -> str:
    return f"programs/{name}.asip"


def _locate(folder: Path, name: str) -> Path:
    newer = folder / COMMITTED / name
    return newer if os.path.lexists(newer) else folder / name


def has_member(folder: Path, name: str) -> bool:
    return os.path.lexists(_locate(folder, name))


def member(folder: Path, name: str) -> Path:
    """A file that a bundle must have, and that must lie inside it."""
    path = _locate(folder, name)
    if not path.resolve().is_relative_to(folder.resolve()):
        raise BundleError(f"{name!r} leads outside the bundle {folder}")
    if not os.path.isfile(path):  # noqa: PTH113 (a name that is too long is no file either)
        raise BundleError(f"the bundle {folder} lacks {name}", "compile the model again")
    return path


@dataclass(frozen=True)
class Contents:
    """The parsed files of a bundle."""

    folder: Path
    manifest: Manifest
    configs: tuple[Config, ...]
    programs: Mapping[str, Program]


def read_manifest(folder: Path) -> Manifest:
    if not has_member(folder, MANIFEST):
        cause = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
        cause = "it is a file" if folder.is_file() else cause
        hint = "make one with: cnnc MODEL.onnx --target mesh5x5 -o DIR"
        raise BundleError(f"{folder} is not a bundle: {cause}", hint)
    manifest = manifest_in(member(folder, MANIFEST))
    if manifest.format_version == 1:
        return from_format_1(manifest, _locate(folder, MODEL))
    return manifest


def manifest_in(path: Path) -> Manifest:
    data = read_json(path, BundleError)
    version = data.get("format_version") if isinstance(data, dict) else None
    if not isinstance(version, int) or version < 1:
        raise BundleError(f"{path} has no format version")
    if version > FORMAT_VERSION:
        message = f"{path} has format version {version}, newer than this cnnc's {FORMAT_VERSION}"
        raise BundleError(message, "upgrade cnnc, or compile the model again")
    manifest = validate(Manifest, data, path, BundleError)
    for name in manifest.files:
        if Path(name).is_absolute() or ".." in Path(name).parts:
            raise BundleError(f"{path}: {name!r} leads outside the bundle")
    return manifest


def _check_configs(contents: Contents) -> None:
    steps = {step.number for step in contents.manifest.mesh_steps}
    cores = set(contents.manifest.target.core_positions)
    seen = set()
    for config in contents.configs:
        where = f"{contents.folder / MASTER_TEXT}:{config.line}"
        if config.step not in steps:
            raise BundleError(f"{where}: the manifest has no step {config.step}")
        if config.core not in cores:
            raise BundleError(f"{where}: there is no core at {config.core}")
        if (config.step, config.core) in seen:
            raise BundleError(f"{where}: core {config.core} is configured twice in this step")
        seen.add((config.step, config.core))
        declared = contents.programs[config.program].params
        if unknown := [name for name in config.params if name not in declared]:
            message = f"{where}: {config.program} has no parameter '{unknown[0]}'"
            raise BundleError(message, suggest(unknown[0], declared))
        if lacking := [name for name in declared if name not in config.params]:
            raise BundleError(f"{where}: {config.program} needs the parameter '{lacking[0]}'")
    for step in sorted(steps - {config.step for config in contents.configs}):
        log.warning(
            "%s configures no core for step %d, so that layer does nothing", MASTER_TEXT, step
        )


def read_bundle(folder: Path) -> Contents:
    manifest = read_manifest(folder)
    size = member(folder, DRAM_IMAGE).stat().st_size
    expected = 2 * manifest.image_words
    if size != expected:
        fault = "truncated" if size < expected else "too long"
        message = f"{folder / DRAM_IMAGE} is {fault}: {size} bytes, not {expected}"
        raise BundleError(message, "compile the model again")
    master = member(folder, MASTER_TEXT)
    configs = parse_master(read_text(master, BundleError, _MAX_MASTER_BYTES), str(master))
    programs = {}
    for name in dict.fromkeys(config.program for config in configs):
        path = member(folder, program_file(name))
        programs[name] = parse_program(read_text(path, BundleError), str(path))
    contents = Contents(folder, manifest, configs, programs)
    _check_configs(contents)
    return contents
