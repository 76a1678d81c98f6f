"""Choices that the user makes for named layers. `mapping.json` is written in the same terms."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from compiler.ir.layers import Network
from compiler.ir.operator import Layout
from compiler.ir.plans import PaperPlan, Task
from compiler.mapping.goal import Strategy
from grammars.errors import InputError, MappingError, suggest
from grammars.tooling.files import Schema, read_json, validate

Count = Annotated[int | None, Field(ge=1, le=1 << 30, strict=True)]

# What mapping.json says about a layer beside its choices.
DESCRIPTIONS = (
    "shape",
    "psum_channels",
    "sram",
    "homes",
    "boxes",
    "numerics",
    "predicted",
    "bound",
    "limit",
    "paper_cost",
    "first_weights",
)


class TilePin(Schema):
    out_channels: Count = None
    in_channels: Count = None
    out_rows: Count = None
    out_width: Count = None


class SliceCounts(Schema):
    images: Count = None
    groups: Count = None
    out_channels: Count = None
    rows: Count = None
    columns: Count = None


class SliceSize(Schema):
    out_channels: Count = None
    out_width: Count = None


class Pin(Schema):
    """Whatever is left out is the compiler's to choose."""

    cores: Count = None
    tile: TilePin = TilePin()
    slice_size: SliceSize = SliceSize()  # for the paper's strategy
    slices: SliceCounts = SliceCounts()  # for the best strategy, as are the rest
    layout: Layout | None = None
    stays: Literal["filters", "inputs"] | None = None
    forward: tuple[Literal["ifmap", "filters"], ...] | None = None
    fuse: tuple[str, ...] | None = None  # the layers after it that run in its step
    batch_part: Count = None
    prefetch: bool | None = Field(None, strict=True)  # its first weights, during the step before

    @staticmethod
    def of(task: Task) -> "Pin":
        """A tile counts the rows and columns that go into a final pool, if that is exact."""
        work, plan = task.choice.work, task.choice.plan
        sizes = (
            size * window for size, window in zip(plan.tile, (1, 1, *work.pool_window), strict=True)
        )
        fields: dict[str, Any] = {
            "cores": plan.cores,
            "tile": dict(zip(plan.tile._fields, sizes, strict=True)),
        }
        if isinstance(plan, PaperPlan):
            fields["slice_size"] = {
                "out_channels": plan.slice_channels,
                "out_width": plan.slice_width,
            }
        else:
            fields |= {
                "slices": plan.slices._asdict(),
                "layout": work.layout,
                "stays": "inputs" if plan.inputs_stay else "filters",
                "forward": plan.forward,
                "fuse": [layer.name for layer in task.layers[1:]],
                "batch_part": task.entries,
                "prefetch": task.choice.preloaded,
            }
        return Pin.model_validate(fields)


FREE = Pin()
Pins = Mapping[str, Pin]
_BEST_ONLY = ("slices", "layout", "stays", "forward", "fuse", "batch_part", "prefetch")

log = logging.getLogger("cnnc")


class _OldPin(Pin):
    """From a `mapping.json` of format 1, whose layer may have been lowered in another way."""

    shape: str


def read_pins(source: Path | Mapping[str, Any]) -> Pins:
    data, label = (read_json(source), source) if isinstance(source, Path) else (source, "mapping")
    layers = data.get("layers") if isinstance(data, Mapping) else None
    if not isinstance(layers, list | tuple):
        raise InputError(f"{label} has no list of layers", 'write {"layers": [{"name": ..., ...}]}')
    pins: dict[str, Pin] = {}
    for entry in layers:
        name = entry.get("name") if isinstance(entry, Mapping) else None
        if not isinstance(name, str) or name in pins:
            raise InputError(f"{label}: entry {len(pins)} of layers needs a name of its own")
        choices = {key: value for key, value in entry.items() if key not in ("name", *DESCRIPTIONS)}
        for key in choices.keys() - Pin.model_fields.keys():
            raise InputError(
                f"{label}: layer {name!r}: unknown field {key!r}", suggest(key, Pin.model_fields)
            )
        pins[name] = validate(Pin, choices, f"{label}: layer {name!r}")
        if data.get("format_version") == 1 and isinstance(entry.get("shape"), str):
            pins[name] = _OldPin(**dict(pins[name]), shape=entry["shape"])
    return pins


def refusal(layer: str, why: str, hint: str = "") -> MappingError:
    return MappingError(f"the pinned mapping of {layer!r} cannot work: {why}", hint)


def too_little_sram(layer: str, pin: Pin, needed: int, available: int) -> MappingError:
    shortfall = f"{needed} words of SRAM, and a core has {available}"
    hint = f"raise it with --set core.sram_words={needed}"
    if pin == FREE:
        return MappingError(f"layer {layer!r} fits no tiling: it needs at least {shortfall}", hint)
    return refusal(layer, f"its tile needs {shortfall}", f"make the tile smaller, or {hint}")


def _still_apply(pins: Pins, network: Network) -> Pins:
    """Format 1 described each layer. A pin for a layer that is now another one has no meaning."""
    shapes, kept = {layer.name: str(layer.operator) for layer in network.layers}, {}
    for name, pin in pins.items():
        if not isinstance(pin, _OldPin):
            kept[name] = pin
        elif shapes.get(name) == pin.shape.partition(" +")[0]:
            whole = {"images": 1} if pin.slices != FREE.slices else {}
            fields = {**dict(pin), "slices": pin.slices.model_copy(update=whole)}
            kept[name] = Pin(**{key: fields[key] for key in Pin.model_fields})
        else:
            log.warning(
                "%r (%s) is now mapped in another way, so its pin is not used", name, pin.shape
            )
    return kept


def checked_pins(pins: Pins, network: Network, strategy: Strategy, cores: int) -> Pins:
    names = [layer.name for layer in network.layers]
    nodes = {node for layer in network.layers for node in layer.nodes} | {*network.free_nodes}
    known = all(name.partition("/copy")[0] in nodes or name in names for name in pins)
    pins = _still_apply(pins, network) if known else pins
    for name, pin in pins.items():
        if name not in names:
            message = f"the mapping pins {name!r}, which is no layer on the mesh"
            raise InputError(message, suggest(name, names))
        if (pin.cores or 0) > cores:
            raise refusal(name, f"it asks for {pin.cores} cores, and the target has {cores}")
        for field in _BEST_ONLY if strategy == Strategy.PAPER else ("slice_size",):
            if getattr(pin, field) != getattr(FREE, field):
                raise refusal(
                    name, f"--strategy {strategy} has no {field!r}", "use the other strategy"
                )
    return pins
