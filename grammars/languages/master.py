"""`master.cfg`: the configuration packets as text."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from lark import Token, Transformer, v_args

from grammars.languages.parsing import TokenError, integer, parse
from grammars.target.machine import Position


@dataclass(frozen=True)
class Config:
    """Tells one core which program to run in a step, and with which parameters."""

    step: int
    core: Position
    program: str
    params: Mapping[str, int]
    line: int = field(default=0, compare=False)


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


def parse_master(text: str, file: str) -> tuple[Config, ...]:
    configs: tuple[Config, ...] = parse("master.lark", _Builder, text, file)
    return configs
