"""Replacing a bundle, or a single file, so that a reader sees the old one or the new one whole."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from grammars.bundle.folder import COMMITTED, MANIFEST, manifest_in
from grammars.errors import BundleError, InputError

Chunks = Iterable[Any]  # bytes, or anything with the buffer protocol

_DRAFT = ".cnnc-draft-"


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete."""
    final = path.resolve()
    special = final.exists() and not final.is_file()  # a device or a pipe is written directly
    draft = final if special else final.with_name(f"{_DRAFT}{secrets.token_hex(4)}")
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            yield file
        if not special:
            draft.replace(final)
    except OSError as cause:
        raise InputError(f"cannot write {path}: {cause.strerror}") from None
    finally:
        if not special:
            with suppress(OSError):
                draft.unlink()


def _our_files(folder: Path) -> set[str]:
    """What an earlier cnnc wrote there."""
    if not (folder / MANIFEST).exists():
        return set()
    try:
        return set(manifest_in(folder / MANIFEST).files)
    except BundleError as cause:
        message = f"{folder} holds a {MANIFEST} that this cnnc cannot read: {cause.message}"
        raise BundleError(message, "choose another folder with -o, or empty this one") from None


def _move_in(folder: Path) -> None:
    """Put a committed bundle's files in their places. This can be interrupted and done again."""
    committed = folder / COMMITTED
    if (committed / MANIFEST).exists():
        new = _our_files(committed)
        for name in _our_files(folder) - new:
            if (folder / name).parent.resolve().is_relative_to(folder.resolve()):
                (folder / name).unlink(missing_ok=True)
        for name in sorted(new, key=lambda name: name == MANIFEST):
            if (committed / name).exists():
                (folder / name).parent.mkdir(exist_ok=True)
                (committed / name).replace(folder / name)
    shutil.rmtree(committed, ignore_errors=True)


def _check_room(folder: Path, names: Iterable[str]) -> None:
    ours = _our_files(folder)
    for name in names:
        path = folder / name
        foreign = name not in ours and os.path.lexists(path)
        bad_parent = path.parent != folder and (path.parent.is_symlink() or path.parent.is_file())
        if foreign or bad_parent or path.is_dir():
            obstacle = path.parent if bad_parent else path
            message = f"{obstacle} is in the way, and cnnc did not write it"
            raise BundleError(message, "choose another folder with -o")


def write_folder(folder: Path, files: Mapping[str, Chunks]) -> None:
    """Write a draft inside `folder`, commit it with one rename, and move its files in.

    Readers look in the committed draft first, so they never see a mix of two bundles.
    """
    draft = folder / f"{_DRAFT}{secrets.token_hex(4)}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _move_in(folder)
        _check_room(folder, files)
        for abandoned in folder.glob(f"{_DRAFT}*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        for name, chunks in files.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            with (draft / name).open("xb") as file:
                file.writelines(chunks)
        draft.rename(folder / COMMITTED)
        _move_in(folder)
    except OSError as cause:
        raise BundleError(f"cannot write the bundle to {folder}: {cause.strerror}") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
