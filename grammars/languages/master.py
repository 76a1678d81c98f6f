"""`master.cfg`: the configuration packets as text."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from lark import Token, Transformer, v_args

from grammars.languages.isa import SCALAR_MAX
from grammars.languages.parsing import TokenError, integer, parse
from grammars.target.machine import Position

_AS_EMITTED = re.compile(
    r"config step=(\d{1,9}) core=\((\d{1,9}),(\d{1,9})\) program=(\w[\w.-]*)"
    r"((?: [A-Za-z_]\w*=-?\d{1,10})*)",
    re.ASCII,
)


@dataclass(frozen=True)
class Config:
    """Tells one core which program to run in a step, and with which parameters."""

    step: int
    core: Position
    program: str
    params: Mapping[str, int]
    line: int = field(default=0, compare=False)


class Configs(tuple[Config, ...]):
    """In the order of sending."""

    @cached_property
    def by_step(self) -> Mapping[int, Sequence[Config]]:
        steps: dict[int, list[Config]] = {}
        for config in self:
            steps.setdefault(config.step, []).append(config)
        return steps


@v_args(inline=True)
class _Builder(Transformer[Token, object]):
    def start(self, *configs: Config) -> tuple[Config, ...]:
        return configs

    def packet(
        self, step: Token, x: Token, y: Token, program: Token, *settings: tuple[Token, Token]
    ) -> Config:
        params: dict[str, int] = {}
        for name, value in settings:
            if name in params:
                raise TokenError(name, f"parameter '{name}' is given twice")
            params[str(name)] = integer(value)
        core = (integer(x), integer(y))
        return Config(integer(step), core, str(program), params, step.line or 0)

    def setting(self, name: Token, value: Token) -> tuple[Token, Token]:
        return name, value


def _read_as_emitted(text: str) -> Configs | None:
    """A shortcut for long files that are spaced as the compiler writes them, and have no fault."""
    configs = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line or line[0] == "#":
            continue
        if not (match := _AS_EMITTED.fullmatch(line)):
            return None
        step, x, y, program, settings = match.groups()
        words = settings.replace("=", " ").split()
        params = dict(zip(words[::2], map(int, words[1::2]), strict=True))
        if 2 * len(params) < len(words) or max(map(abs, params.values()), default=0) > SCALAR_MAX:
            return None
        configs.append(Config(int(step), (int(x), int(y)), program, params, number))
    return Configs(configs)


def parse_master(text: str, file: str, shortcut: bool = True) -> Configs:
    """`shortcut` changes how fast it is, never what it gives."""
    configs = _read_as_emitted(text) if shortcut else None
    return configs or Configs(parse("master.lark", _Builder, text, file))
