"""Choices that the user makes for named layers. `mapping.json` is written in the same terms."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from compiler.ir.layers import Network
from compiler.ir.plans import PaperPlan, Plan
from compiler.ir.work import Layout
from compiler.mapping.goal import Strategy
from grammars.errors import InputError, MappingError, suggest
from grammars.tooling.files import Schema, read_json, validate

Size = Annotated[int | None, Field(ge=1, le=1 << 30, strict=True)]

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
)


class TilePin(Schema):
    out_channels: Size = None
    in_channels: Size = None
    out_rows: Size = None
    out_width: Size = None


class SliceCounts(Schema):
    groups: Size = None
    out_channels: Size = None
    rows: Size = None
    columns: Size = None


class SliceSize(Schema):
    out_channels: Size = None
    out_width: Size = None


class Pin(Schema):
    """Whatever is left out is the compiler's to choose."""

    cores: Size = None
    tile: TilePin = TilePin()
    slice_size: SliceSize = SliceSize()  # for the paper's strategy
    slices: SliceCounts = SliceCounts()  # for the best strategy, as are the rest
    layout: Layout | None = None
    stays: Literal["filters", "inputs"] | None = None
    forward: tuple[Literal["ifmap", "filters"], ...] | None = None

    @staticmethod
    def of(plan: Plan) -> "Pin":
        fields: dict[str, Any] = {"cores": plan.cores, "tile": plan.tile._asdict()}
        if isinstance(plan, PaperPlan):
            fields["slice_size"] = {
                "out_channels": plan.slice_channels,
                "out_width": plan.slice_width,
            }
        else:
            fields |= {
                "slices": plan.slices._asdict(),
                "layout": plan.layout,
                "forward": plan.forward,
            }
            fields["stays"] = "inputs" if plan.inputs_stay else "filters"
        return Pin.model_validate(fields)


FREE = Pin()
Pins = Mapping[str, Pin]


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
    return pins


def refusal(layer: str, why: str, hint: str = "") -> MappingError:
    return MappingError(f"the pinned mapping of {layer!r} cannot work: {why}", hint)


def too_little_sram(layer: str, pin: Pin, needed: int, available: int) -> MappingError:
    shortfall = f"{needed} words of SRAM, and a core has {available}"
    hint = f"raise it with --set core.sram_words={needed}"
    if pin == FREE:
        return MappingError(f"layer {layer!r} fits no tiling: it needs at least {shortfall}", hint)
    return refusal(layer, f"its tile needs {shortfall}", f"make the tile smaller, or {hint}")


def check_pins(pins: Pins, network: Network, strategy: Strategy, cores: int) -> None:
    names = [layer.name for layer in network.layers]
    foreign = (
        ("slices", "layout", "stays", "forward") if strategy == Strategy.PAPER else ("slice_size",)
    )
    for name, pin in pins.items():
        if name not in names:
            raise InputError(
                f"the mapping pins {name!r}, which is no layer on the mesh", suggest(name, names)
            )
        if (pin.cores or 0) > cores:
            raise refusal(name, f"it asks for {pin.cores} cores, and the target has {cores}")
        for field in foreign:
            if getattr(pin, field) != getattr(FREE, field):
                raise refusal(
                    name, f"--strategy {strategy} has no {field!r}", "use the other strategy"
                )
