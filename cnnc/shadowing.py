"""Our other packages have common names, so a user's `compiler.py` can take the place of ours."""

import sys
from importlib.util import find_spec
from pathlib import Path

_PACKAGES = ("backends", "compiler", "grammars", "runtime_sim")
_HOME = Path(__file__).resolve().parents[1]


def ignore_working_folder() -> None:
    """`python -m` searches the working folder first, which the `cnnc` command never does."""
    if not sys.flags.safe_path and Path(sys.path[0]).resolve() != _HOME:
        del sys.path[0]


def _origin(package: str) -> str | None:
    """The file that importing a package gives, or has given."""
    if package in sys.modules:
        return getattr(sys.modules[package], "__file__", None)
    spec = find_spec(package)
    return spec.origin if spec else None


def check_not_shadowed() -> None:
    for package in _PACKAGES:
        origin = _origin(package)
        if origin and Path(origin).resolve() != (_HOME / package / "__init__.py").resolve():
            raise ImportError(
                f"{origin} hides cnnc's own package {package!r}\n"
                "  rename it, or keep its folder off Python's path (python -P, and PYTHONPATH)",
                name=package,
                path=origin,
            )
