"""Take the random terms out of a formula: `(x | group)` as lme4 spells it, and `spatial(x, y)`."""

import ast
from typing import Any, NamedTuple

from jaxmix._errors import FormulaError, suggestion
from jaxmix._formulas.syntax import read_variable
from jaxmix._formulas.tokens import END, Token, Tokens

_OPEN, _CLOSE, _PLUS, _MINUS, _TILDE = (Token("symbol", x) for x in "()+-~")
_BARS = (Token("symbol", "|"), Token("symbol", "||"))
_KERNELS = {"exponential": 0.5, "matern": 1.5}
_FEWEST_WAVES, _MOST_WAVES = 4, 2000
_FIELD_EXAMPLE = 'as in spatial(x, y, kernel="exponential")'


class FieldOptions(NamedTuple):
    """What `spatial(...)` asks for."""

    coordinates: tuple[str, str]  # each as it would stand inside I()
    smoothness: float
    basis: int | None


class RandomTerm(NamedTuple):
    """Effects that differ between the levels of a grouping, or from place to place."""

    text: str  # valid as a term itself
    slopes: str  # the formula of what varies
    grouping: tuple[str, ...]  # for a field, the column with a field for each value, if any
    correlated: bool = True
    field: FieldOptions | None = None

    @property
    def label(self) -> str:
        """What follows the bar in the names of its coefficients."""
        places = () if self.field is None else (",".join(self.field.coordinates),)
        return ":".join((*places, *self.grouping)).replace("`", "")


def split(text: str) -> tuple[str, list[RandomTerm]]:
    """The formula without its random terms, and those terms."""
    tokens, kept, found, at = list(Tokens(text).rest), list[Token](), list[RandomTerm](), 0
    while at < len(tokens):
        is_call = tokens[at].kind == "name" and tokens[at + 1 : at + 2] == [_OPEN]
        end = _end(tokens, at + is_call) if is_call or tokens[at] == _OPEN else at + 1
        piece, after = tokens[at:end], tokens[end] if end < len(tokens) else END
        terms = _terms(piece) if piece[-1] == _CLOSE else []
        if terms and (
            (kept and kept[-1] not in (_PLUS, _TILDE)) or after not in (_PLUS, _MINUS, END)
        ):
            raise FormulaError(f"{terms[0].text} can only be added, with '+'.")
        if not terms:
            kept += piece
        elif kept[-1:] == [_PLUS]:
            kept.pop()
        else:
            kept.append(Token("number", "1"))
        found, at = found + terms, end
    if bar := _stray_bar(kept):
        raise FormulaError(
            f"{bar!r} is out of place. A random term has its own brackets, outside all others, as "
            "in '~ wind + (1 | observer)'."
        )
    return _written(kept) if found else text, list(dict.fromkeys(found))


def _end(tokens: list[Token], opening: int) -> int:
    """Just after the bracket that closes this one, or the end if none does."""
    depth = 0
    for at in range(opening, len(tokens)):
        depth += (tokens[at] == _OPEN) - (tokens[at] == _CLOSE)
        if not depth:
            return at + 1
    return len(tokens)


def _stray_bar(tokens: list[Token]) -> str | None:
    """A bar outside every call. Inside one it means `or`."""
    in_call, previous = [False], END
    for token in tokens:
        if token == _OPEN:
            in_call.append(in_call[-1] or previous.kind == "name")
        elif token == _CLOSE and len(in_call) > 1:
            in_call.pop()
        elif token in _BARS and not in_call[-1]:
            return token.text
        previous = token
    return None


def _written(tokens: list[Token]) -> str:
    text = ""
    for before, token in zip([END, *tokens], tokens, strict=False):
        tight = before in (END, _OPEN) or token == _CLOSE or token == ("symbol", ",")
        tight |= (token == _OPEN and before.kind == "name") or ":" in (token.text, before.text)
        text += " " * (not tight) + (f"`{token.text}`" if token.kind == "quoted" else token.text)
    return text


def _terms(piece: list[Token]) -> list[RandomTerm]:
    if piece[:2] == [Token("name", "spatial"), _OPEN]:
        return [_field(_written(piece))]
    inner, at = piece[1:-1] if piece[0] == _OPEN else [], 0
    while at < len(inner) and inner[at] not in _BARS:
        at = _end(inner, at) if inner[at] == _OPEN else at + 1
    if at >= len(inner):
        return []
    left, bar, whole = _written(inner[:at]), inner[at].text, _written(piece)
    if not left or _stray_bar(inner[:at]):
        raise FormulaError(f"{whole} must say what varies, as (1 | site) and (date | site) do.")
    return [
        RandomTerm(
            f"({left} {bar} {_written(_joined(grouping))})",
            f"~ {left}",
            tuple(token.text for token in grouping),
            bar == "|",
        )
        for grouping in _groupings(inner[at + 1 :], whole)
    ]


def _joined(names: list[Token]) -> list[Token]:
    return [token for name in names for token in (Token("symbol", ":"), name)][1:]


def _groupings(tokens: list[Token], whole: str) -> list[list[Token]]:
    """a/b is a and then a:b. Every column is taken as labels, so factor(a) is just a."""
    for at in range(len(tokens) - 3, -1, -1):
        wrapped = tokens[at].text in ("factor", "as.factor", "C") and tokens[at + 1] == _OPEN
        if wrapped and tokens[at + 3 : at + 4] == [_CLOSE]:
            tokens = [*tokens[:at], tokens[at + 2], *tokens[at + 4 :]]
    names, joints = tokens[::2], tokens[1::2]
    sound = all(x.kind in ("name", "quoted") for x in names) and len(names) > len(joints)
    if not (sound and all(x.kind == "symbol" and x.text in ":/" for x in joints)):
        raise FormulaError(
            f"in {whole}, what follows the bar must be a column, or columns joined by ':' or '/'. "
            "Give crossed groupings a term each, as in (1 | site) + (1 | year)."
        )
    ends = [i + 1 for i, joint in enumerate(joints) if joint.text == "/"] + [len(names)]
    return [list(dict.fromkeys(names[:end])) for end in ends]


def _field(text: str) -> RandomTerm:
    call = read_variable(Tokens(text))
    if not isinstance(call, ast.Call) or len(call.args) != 2:
        raise FormulaError(f"spatial() takes two coordinates, {_FIELD_EXAMPLE}.")
    given = {str(x.arg): x.value for x in call.keywords}
    for name in given:
        if name not in (known := ("kernel", "smoothness", "basis", "by")):
            raise FormulaError(f"spatial() has no option {name!r}. {suggestion(name, known)}")
    values: dict[str, Any] = {
        name: getattr(node, "value", ast.unparse(node)) for name, node in given.items()
    }
    kernel = str(values.get("kernel", "matern")).lower().replace("é", "e")
    if kernel not in _KERNELS:
        raise FormulaError(f"spatial() has no kernel {kernel!r}. {suggestion(kernel, _KERNELS)}")
    smoothness, basis = values.get("smoothness", _KERNELS[kernel]), values.get("basis")
    if kernel == "exponential" and smoothness != 0.5:
        raise FormulaError('the exponential kernel has a smoothness of 0.5. Use kernel="matern".')
    if type(smoothness) not in (int, float) or not 0.5 <= smoothness <= 10:
        raise FormulaError(f"smoothness must be a number from 0.5 to 10, not {smoothness!r}.")
    if basis is not None and not (type(basis) is int and _FEWEST_WAVES <= basis <= _MOST_WAVES):
        raise FormulaError(
            f"basis must be a whole number from {_FEWEST_WAVES} to {_MOST_WAVES:,}, not {basis!r}."
        )
    if "by" in given and not isinstance(given["by"], ast.Name | ast.Constant):
        raise FormulaError("in spatial(), by= takes one column, as in by=year.")
    grouping = (str(values["by"]).strip("`"),) if "by" in given else ()
    x, y = map(ast.unparse, call.args)
    if x == y:
        raise FormulaError(f"spatial() takes two different coordinates, {_FIELD_EXAMPLE}.")
    field = FieldOptions((x, y), float(smoothness), basis)
    return RandomTerm(ast.unparse(call), f"~ 0 + I({x}) + I({y})", grouping, field=field)
