"""The commands that need a machine but no model: `targets` and `traffic`."""

import json
import logging
from collections.abc import Mapping
from dataclasses import asdict, astuple
from pathlib import Path

from cnnc.cli.console import progress
from cnnc.figures import area_json, area_text
from grammars.errors import InputError
from grammars.target.area import area_of
from grammars.target.file import PRESETS, load_target, to_toml
from grammars.target.machine import Target

_PACKETS_SHOWN = 20

log = logging.getLogger("cnnc")


def _as_json(target: Target) -> dict[str, object]:
    return target.model_dump() | area_json(target)


def _list_presets(overrides: Mapping[str, object], as_json: bool) -> None:
    known, refusals = {}, []
    for preset in PRESETS:
        try:
            known[preset] = load_target(preset, overrides)
        except InputError as error:  # the smallest meshes have no room for some settings
            refusals.append(error)
    if not known:
        raise refusals[-1]
    for refusal in refusals:
        log.info("left out %s", refusal.message)
    if as_json:
        print(json.dumps({"targets": {name: _as_json(target) for name, target in known.items()}}))
        return
    print("target   cores  MAC/cycle  area mm2 =    SRAM     MAC routers    DRAM")
    for name, target in known.items():
        area = area_of(target)
        parts = "".join(f"{part:8.2f}" for part in astuple(area))
        print(f"{name:8} {target.mesh.cores:5} {target.mac_units:10} {area.total:9.2f}  {parts}")
    print("Any meshWxH or a TOML file will do. `cnnc targets mesh5x5` prints one to edit.")


def show_targets(name: str | None, overrides: Mapping[str, object], as_json: bool) -> None:
    if not name:
        _list_presets(overrides, as_json)
        return
    target = load_target(name, overrides)
    text = f"{to_toml(target)}\n# As printed, its area is {area_text(target)}"
    print(json.dumps(_as_json(target)) if as_json else text)


def synthetic_traffic(
    target: Target, pattern: str, rate: float, cycles: int, seed: int, as_json: bool
) -> None:
    from runtime_sim.traffic import run_traffic

    with progress("simulating") as tell:
        result = run_traffic(target, pattern, rate, cycles, seed, tell)
    if as_json:
        print(json.dumps(asdict(result)))
        return
    latency = f"{result.mean_latency:.1f} NoC cycles" if result.mean_latency else "none arrived"
    accepted = f"{result.accepted_rate:.3f} of {rate:g} flits/node/cycle"
    print(f"{result.packets:,} packets of {pattern} traffic in {cycles:,} cycles")
    print(f"mean latency: {latency}")
    print(f"accepted: {accepted}{' (saturated)' * result.saturated}")


def listed_traffic(target: Target, path: Path, as_json: bool) -> None:
    from runtime_sim.traffic import replay_file

    arrived = replay_file(path, target)
    if as_json:
        print(json.dumps({"packets": len(arrived), "arrived": arrived}))
        return
    print("packet  arrives in NoC cycle")
    for number, cycle in enumerate(arrived[:_PACKETS_SHOWN], 1):
        print(f"{number:6} {cycle:21,}")
    if len(arrived) > _PACKETS_SHOWN:
        print(f"and {len(arrived) - _PACKETS_SHOWN:,} more; --json lists them all")
    last = max(arrived, default=0)
    print(f"With the {target.noc.router} router, all have arrived by cycle {last:,}")
