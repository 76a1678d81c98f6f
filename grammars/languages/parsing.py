"""What the two Lark parsers share: construction, and errors with a file, line and column."""

from functools import cache
from importlib.resources import files
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedCharacters, UnexpectedToken

from grammars.errors import BundleError
from grammars.languages.isa import SCALAR_MAX

_END_OF = {"_NL": "end of line", "$END": "end of file"}


class TokenError(Exception):
    """A token that parses but makes no sense where it stands."""

    def __init__(self, token: Token, message: str, hint: str = "") -> None:
        super().__init__(message)
        self.token, self.message, self.hint = token, message, hint


def integer(token: Token) -> int:
    if len(token) > 12 or abs(int(token)) > SCALAR_MAX:
        raise TokenError(token, f"{token[:20]} does not fit in 32 bits")
    return int(token)


@cache
def _parser(grammar: str, builder: type[Transformer[Token, Any]]) -> Lark:
    text = files("grammars.languages").joinpath(grammar).read_text(encoding="utf-8")
    return Lark(text, parser="lalr", transformer=builder())


def parse(grammar: str, builder: type[Transformer[Token, Any]], text: str, file: str) -> Any:
    try:
        return _parser(grammar, builder).parse(text + "\n")
    except UnexpectedCharacters as error:
        where = f"{file}:{error.line}:{error.column}"
        raise BundleError(f"{where}: syntax error: unexpected {error.char!r}") from None
    except UnexpectedToken as error:
        found = _END_OF.get(error.token.type, repr(str(error.token)[:40]))
        where = f"{file}:{error.line}:{error.column}"
        raise BundleError(f"{where}: syntax error: unexpected {found}") from None
    except TokenError as error:
        where = f"{file}:{error.token.line}:{error.token.column}"
        raise BundleError(f"{where}: {error.message}", error.hint) from None
