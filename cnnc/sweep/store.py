"""A sweep's finished points, each in a file named by its job's key."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from backends.atomic import replacing
from cnnc.sweep.job import FORMAT_VERSION, Job, Outcome
from grammars.errors import InputError
from grammars.target.machine import EnergyCosts
from grammars.tooling.files import read_json, validate

_FOLLOW_THE_CORE = ("idle_pj", "sram_load_pj", "sram_store_pj")


def _path(folder: Path, job: Job) -> Path:
    return folder / "points" / f"{job.key}.json"


def _read(path: Path) -> Outcome | None:
    """A finished point. One that failed, or whose file is damaged, is done again."""
    data = None
    with suppress(InputError):
        data = read_json(path)
        outcome = validate(Outcome, data, path)
        return outcome if outcome.total else None
    found = data.get("format_version") if isinstance(data, dict) else None
    if isinstance(found, int) and found > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {found}, newer than this cnnc's",
            "upgrade cnnc, or use another -o",
        )
    return None


def old_prices(job: Job) -> dict[str, float]:
    """Where format 1 priced a job otherwise: it gave every core the paper's prices."""
    paper, energy = EnergyCosts(), job.target.energy
    unset = (name for name in _FOLLOW_THE_CORE if name not in energy.model_fields_set)
    return {
        name: getattr(paper, name)
        for name in unset
        if getattr(paper, name) != getattr(energy, name)
    }


def find(folder: Path, job: Job) -> tuple[Job, Outcome] | None:
    """A job's stored outcome, with the job as it was run: perhaps at the old prices."""
    if outcome := _read(_path(folder, job)):
        return job, outcome
    energy = job.target.energy.model_copy(update=old_prices(job))
    old = replace(job, target=job.target.model_copy(update={"energy": energy}))
    outcome = _read(_path(folder, old))
    return (old, outcome) if outcome and outcome.format_version == 1 else None


def save(folder: Path, job: Job, outcome: Outcome) -> None:
    with replacing(_path(folder, job)) as file:
        file.write(outcome.model_dump_json().encode())
