"""Kernels' machine code on disk. A file that is missing or fails its checksum is made again."""

import hashlib
import logging
import os
import pickle
import subprocess
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from grammars.errors import CnncError
from grammars.tooling.jit.calling import Layout, host_cpu

_HERE = Path(__file__).parent
_SHARED_SOURCES = (_HERE, _HERE.parents[1] / "languages", _HERE.parents[1] / "target")
_CHECKSUM_BYTES = 32
_COMPILER = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from grammars.tooling.jit.codegen import main; main()"
)

log = logging.getLogger("cnnc")


def _file_of(function: Callable[..., Any], layout: Layout) -> Path:
    """Its name covers the CPU, the arguments' types, and every source that a kernel may use."""
    setting = (sys.platform, host_cpu(), os.environ.get("NUMBA_BOUNDSCHECK"), layout)
    digest = hashlib.sha256(repr(setting).encode())
    sources = (Path(function.__code__.co_filename).parent, *_SHARED_SOURCES)
    for path in (path for folder in sources for path in sorted(folder.glob("*.py"))):
        digest.update(path.read_bytes())
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    folder = Path(home or os.path.expanduser("~/.cache")) / "cnnc"  # noqa: PTH111
    return folder / f"{function.__module__}.{function.__name__}.{digest.hexdigest()[:16]}"


def _compile(function: Callable[..., Any], layout: Layout, purpose: str) -> bytes:
    log.info("compiling %s to machine code; later runs reuse it", purpose)
    search_path = [str(_HERE.parents[2]), *sys.path]
    request = pickle.dumps(search_path) + pickle.dumps(
        (function.__module__, function.__name__, layout)
    )
    command = [sys.executable, "-P", "-c", _COMPILER]
    try:
        return subprocess.run(command, input=request, capture_output=True, check=True).stdout
    except subprocess.CalledProcessError as failure:
        cause = failure.stderr.decode(errors="replace")[-3000:] or f"status {failure.returncode}"
    except OSError as failure:
        cause = f"{sys.executable}: {failure.strerror}"
    raise CnncError(f"cannot compile {purpose}: {cause}", "check that `import numba` works")


def _save(path: Path, data: bytes) -> None:
    """Other processes see all of the file or none. Without a writable folder, nothing is kept."""
    draft = path.with_name(f".{uuid.uuid4().hex}")
    with suppress(OSError):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(data)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def machine_code(function: Callable[..., Any], layout: Layout, purpose: str) -> bytes:
    path = _file_of(function, layout)
    with suppress(OSError):
        data = path.read_bytes()
        if data[:_CHECKSUM_BYTES] == hashlib.sha256(data[_CHECKSUM_BYTES:]).digest():
            return data[_CHECKSUM_BYTES:]
    code = _compile(function, layout, purpose)
    _save(path, hashlib.sha256(code).digest() + code)
    return code
