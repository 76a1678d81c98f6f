"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Folder = Annotated[Path, Argument(metavar="DIR", help="A bundle.")]
TargetName = Annotated[str, Option("--target", metavar="T", help="meshWxH, or a TOML file.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="FIELD=VALUE", help="Override a target field; repeatable."),
]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object.")]
AllSteps = Annotated[bool, Option("--all", help="Show every step of a long network.")]
MaxCycles = Annotated[
    int | None,
    Option(metavar="N", min=1, max=1 << 44, help="Stop a layer that runs longer than this."),
]
ModelFile = Annotated[Path, Argument(metavar="MODEL.onnx", help="The network.")]
StrategyName = Annotated[
    str, Option("--strategy", metavar="best|paper", help="Ours, or that of Bytyn et al.")
]
ObjectiveName = Annotated[
    str, Option("--objective", metavar="NAME", help="min-comp, min-dram, min-energy or min-edp.")
]
ConvOnly = Annotated[bool, Option("--conv-only", help="Put only Conv nodes on the mesh.")]
InputShapes = Annotated[
    list[str] | None,
    Option("--input-shape", metavar="[NAME=]1x3xHxW", help="Fix an input's shape; repeatable."),
]
InputValues = Annotated[
    list[str] | None,
    Option("--input-value", metavar="NAME=VALUE", help="Fix a scalar input; repeatable."),
]
Mean = Annotated[
    str | None,
    Option("--mean", metavar="M|R,G,B", help="Taken from images' pixels, which are 0 to 255."),
]
Std = Annotated[
    str | None, Option("--std", metavar="S|R,G,B", help="Divides the pixels after --mean.")
]
