"""Several species in the columns of one file."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxmix._cli import flags, reading
from jaxmix._data import Counts, Detections, read_species, read_table
from jaxmix._errors import DataError, silenced


def from_flag(file: Path, options: Mapping[str, Any]) -> list[str] | dict[str, str] | None:
    """The species of `--count A,B,C` or `--count FIRST:LAST`; None if it names one column."""
    text = options.get("count", "")
    if not set(text) & set(",:"):
        return None
    with silenced():
        site = options.get("site", "site")
        table = read_table(file, text_columns=[site], **flags.take(options, reading.OF_FILES))
    # A column, or the stem of a wide table's columns, may have such a mark in its name.
    if any(x.casefold().startswith(text.casefold()) for x in table.columns):
        return None
    if "," in text:
        return [name.strip() for name in text.split(",")]
    first, _, last = text.partition(":")
    return {"first": first.strip(), "last": last.strip()}


def read(
    file: Path, options: Mapping[str, Any], spelled: Callable[[str], str]
) -> dict[str, Counts | Detections]:
    """The data of each column in `count`, which is a list or has a `first` and a `last`."""
    reading.check(options, spelled)
    others = dict(options)
    if isinstance(names := others.pop("count"), dict):
        if set(names) != {"first", "last"}:
            raise DataError('A range of columns is written count = { first = "a", last = "z" }.')
        names = slice(names["first"], names["last"])
    elif not names or not all(names) or len(set(names)) < len(names):
        raise DataError(f"{spelled('count')} should name one or more columns, each of them once.")
    return dict(read_species(file, names, **others))
