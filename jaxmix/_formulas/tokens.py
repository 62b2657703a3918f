"""Split a formula into tokens, in R's spelling and in Python's."""

import re
from collections import deque
from typing import NamedTuple

from jaxmix._errors import FormulaError

NAME = re.compile(r"(?:[^\W\d]|\.(?!\d))[\w.]*")
_TOKEN = re.compile(
    rf"""
      (?P<space>\s+)
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    | (?:(?:splines|stats|base)::)?(?P<name>{NAME.pattern})
    | `(?P<quoted>[^`]+)`
    | (?P<text>"[^"]*"|'[^']*')
    | (?P<symbol>%in%|%%|%/%|\*\*|//|[<>=!]=|&&|\|\||[-+*/^:%<>=!&|~(),\[\]])
    """,
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str
    text: str


END = Token("end", "")


class Tokens:
    """The tokens of a formula, read from the front."""

    def __init__(self, text: str) -> None:
        self.rest: deque[Token] = deque()
        position = 0
        while position < len(text):
            match = _TOKEN.match(text, position)
            if match is None or match.lastgroup is None:
                raise FormulaError(_stray(text[position]))
            if match.lastgroup != "space":
                self.rest.append(Token(match.lastgroup, match[match.lastgroup]))
            position = match.end()

    def peek(self, ahead: int = 0) -> Token:
        return self.rest[ahead] if ahead < len(self.rest) else END

    def take(self) -> Token:
        return self.rest.popleft() if self.rest else END

    def skip(self, symbol: str) -> bool:
        """Take the next token if it is this symbol, and say whether it was."""
        found = self.peek() == ("symbol", symbol)
        if found:
            self.take()
        return found


def unexpected(token: Token) -> FormulaError:
    """The error for a token that cannot come where it does."""
    if token == END:
        return FormulaError("it ends too soon. Look for an unclosed bracket or a last operator.")
    if token == ("symbol", "["):
        return FormulaError("subscripts are not allowed. Put the values in a column of the data.")
    if token.kind == "symbol":
        return FormulaError(f"{token.text!r} is out of place.")
    return FormulaError(
        f"{token.text!r} is out of place. Join terms with '+', "
        "and put a column name that has spaces or symbols in backticks."
    )


def _stray(character: str) -> str:
    if character in "\"'`":
        return f"a quote ({character}) is empty or is not closed."
    if character in "{}":
        return "braces are not allowed. Write arithmetic inside I(), as in I(x / 1000)."
    return f"{character!r} is not allowed. Put a column name that has symbols in backticks."
