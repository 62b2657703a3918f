"""Which columns of a wide table hold which visit and year, by their names."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from jaxmix._data.headers import is_year
from jaxmix._data.table import Table
from jaxmix._errors import DataError, listing, suggestion

_NUMBERED = re.compile(r"(.+?)([._ ]?)([0-9]{1,9})")
_INSIDE = re.compile(r"(\D*?)([0-9]{1,4})([._ ])[-._ ]*([^\W\d_].*)")
_YEAR, _VISIT = "(?P<year>(?:19|20)[0-9]{2})", "(?:(?:v|visit)[._ ]?)?(?P<visit>[0-9]{1,2})"
_DATED = [
    re.compile(rf"(?P<stem>(?:.*?\D)??)[-._ ]?{pattern}", re.IGNORECASE)
    for pattern in (rf"{_VISIT}[._ ]{_YEAR}", rf"{_YEAR}(?:[._ ]{_VISIT})?")
]
# R puts an X before a name that starts with a digit.
_USUAL_STEMS = ("count", "y", "", "x")

Families: TypeAlias = dict[tuple[str, str], list[tuple[int, str]]]
"""By stem in lower case and the mark after it, each number with its column."""
Slot: TypeAlias = tuple[int, int | None]
"""A year, and the visit if the name has one."""


class Layout(NamedTuple):
    stem: str
    visits: list[int] | None
    """The visit of each count column. None if there is one column for each period."""
    counts: list[str]
    covariates: dict[str, list[str]]
    """By stem, the column that goes with each count column."""
    periods: list[int] | None = None
    """The year of each count column, if those are the periods."""

    @property
    def columns(self) -> set[str]:
        return set(self.counts).union(*self.covariates.values())


def find_layout(table: Table, count: str, period: str | None = None) -> Layout | None:
    """How a table spreads its counts over columns, or None if it is long."""
    spellings = [{column: column for column in table.columns}]
    if (wide := table.find(count) is None) and (turned := _turned(table, count)):
        spellings.append(turned)
    for names in spellings:
        layout = _by_visit(table, names, count)
        # Beside y.1 and y.2, a column such as X2004 is a covariate.
        plain = layout is not None and not all(map(is_year, layout.visits or []))
        if wide and not plain and _is_new(table, period):
            layout = _by_year(table, names, count) or layout
        if layout is not None:
            return layout
    return None


def listed_layout(table: Table, listed: Sequence[str], period: str | None) -> Layout:
    """The layout whose count columns are these, in this order."""
    counts = table.find_all(("count", name) for name in listed)
    inside = _INSIDE.fullmatch(counts[0]) if not _NUMBERED.fullmatch(counts[0]) else None
    names = (inside and _turned(table, inside[4])) or {x: x for x in table.columns}
    if _is_new(table, period):
        dated = _dated(names)
        for stem, own in dated.items():
            if set(counts) <= set(own.values()):
                chosen = {slot: column for slot, column in own.items() if column in counts}
                del dated[stem]
                return _yearly(table, names, "count", chosen, dated)
    families = _families(names)
    numbers = every = list(range(1, len(counts) + 1))
    marks = [".", "_", " "]
    for (_, mark), family in families.items():
        number_of = {column: number for number, column in family}
        if set(counts) <= set(number_of):
            numbers, every, marks = (
                [number_of[x] for x in counts],
                sorted(number_of.values()),
                [mark, "."],
            )
    if all(name.isdecimal() for name in counts):
        numbers = list(map(int, counts))
        every = sorted(numbers)
    others = {key: x for key, x in families.items() if set(counts).isdisjoint(dict(x).values())}
    visits = numbers if numbers == sorted(set(numbers)) else list(range(1, len(counts) + 1))
    return Layout("count", visits, counts, _alongside(names, others, marks, every, numbers))


def siblings(table: Table, column: str) -> tuple[str, list[str]] | None:
    """The stem and the columns of a family numbered from 1, if a column is in one."""
    for stem, family in _every_family(table):
        numbers, columns = zip(*sorted(family), strict=True)
        if column in columns and numbers == tuple(range(1, len(family) + 1)):
            return stem, list(columns)
    return None


def check_unread(table: Table, count: str, period: str | None) -> None:
    """For a table with no column `count`: say how to read any columns that look like counts."""
    names = {column: column for column in table.columns}
    found = [(_stem(next(iter(x.values()))), list(x.values())) for x in _dated(names).values()]
    yearly = {column for _, columns in found for column in columns}
    found += [(stem, [column for _, column in sorted(x)]) for stem, x in _every_family(table)]
    found.append(("", [column for column in table.columns if column.isdecimal()]))
    found = [x for x in found if len(x[1]) > 1 and _hold_counts(table, x[1])]
    if not found:
        return
    asked = count.strip("._ ").casefold()
    stem, columns = min(found, key=lambda x: x[0].casefold() != asked)
    if columns[0] in yearly:
        usual = count == "count" and stem.casefold() in _USUAL_STEMS
        named = [] if usual else [f"count={stem or 'count'!r}"]
        what, remedy = "each year", " and ".join(["pass period='year'", *named])
        if period is not None and not _is_new(table, period):
            remedy = "reshape the table to have a row for each site, year and visit"
    else:
        what, remedy = "each visit", f"pass count={stem!r}"
        remedy = remedy if stem else "name them count.1, count.2 and so on"
    others = [column for column in table.columns if column not in columns]
    raise DataError(
        f"There is no column {count!r} in {table.name}. If {columns[0]!r} to {columns[-1]!r} are "
        f"the counts of {what}, {remedy}. Otherwise name the count column with count=. "
        f"{suggestion(count, others) if others else ''}".rstrip()
    )


def _hold_counts(table: Table, columns: list[str]) -> bool:
    """Whether columns hold whole numbers from 0 up, but for any cells that are no numbers."""
    try:
        found = [table.numbers(column)[0] for column in columns]
    except DataError:
        return False
    return any((x >= 0).any() for x in found) and not any(
        ((x < 0) | (x > x.round()) | (x < x.round())).any() for x in found
    )


def _is_new(table: Table, period: str | None) -> bool:
    return period is not None and table.find(period) is None


def _turned(table: Table, count: str) -> dict[str, str]:
    """Each column by its name, with 'Visit 1 count' as 'count 1'. Empty if no count is so named."""
    inside = [x for x in map(_INSIDE.fullmatch, table.columns) if x]
    own = [x for x in inside if x[4].casefold() == count.casefold()]
    if len(own) < 2 or len({x[1].casefold() for x in own}) > 1:
        return {}
    alike = (x for x in inside if x[1].casefold() == own[0][1].casefold())
    turned = {x[0]: x[4] + x[3] + x[2] for x in alike}
    names = {turned.get(column, column): column for column in table.columns}
    return names if len(names) == len(table.columns) else {}


def _families(names: Mapping[str, str]) -> Families:
    families: Families = defaultdict(list)
    for name, column in names.items():
        if name[-1:].isdigit() and (match := _NUMBERED.fullmatch(name)):
            families[match[1].casefold(), match[2]].append((int(match[3]), column))
    return families


def _every_family(table: Table) -> list[tuple[str, list[tuple[int, str]]]]:
    """Each set of numbered columns, with the `count` that would read it."""
    families: dict[tuple[str, ...], list[tuple[int, str]]] = defaultdict(list)
    for column in table.columns:
        if match := _NUMBERED.fullmatch(column):
            families[match[1], match[2]].append((int(match[3]), column))
        elif match := _INSIDE.fullmatch(column):
            families[match[4], match[3], match[1]].append((int(match[2]), column))
    return [(key[0], x) for key, x in families.items() if len(x) > 1 and not key[0].isdecimal()]


def _by_visit(table: Table, names: Mapping[str, str], count: str) -> Layout | None:
    families = _families(names)
    stems = [count.casefold(), "y"] if count == "count" else [count.casefold()]
    found = [
        (stem, mark) for stem in stems for mark in (".", "_", " ", "") if (stem, mark) in families
    ]
    if table.find(count) is not None:
        # A map coordinate y can sit beside y.1 and y.2, but pandas calls a repeated column y.1.
        found = [key for key in found if key == (stems[0], ".") and len(families[key]) > 1]
    if not found:
        return None
    stem, mark = found[0]
    own = sorted(families.pop(found[0]))
    visits = [visit for visit, _ in own]
    # Reading y.1 and y.2 but not y_3 would lose counts without a word.
    strays = [pair for key in found[1:] if key[0] == stem for pair in families[key]]
    if len(set(visits)) < len(visits) or any(visit not in visits for visit, _ in strays):
        raise DataError(
            f"The count columns of {table.name} are not numbered in one way: "
            f"{listing([repr(column) for _, column in own + strays], 12)}. Name them "
            f"{stem}.1, {stem}.2 and so on."
        )
    covariates = _alongside(names, families, [mark, "."], visits, visits)
    return Layout(count if stem == stems[0] else stem, visits, [c for _, c in own], covariates)


def _alongside(
    names: Mapping[str, str],
    families: Families,
    marks: list[str],
    every: list[int],
    used: list[int],
) -> dict[str, list[str]]:
    """The families with `every` number of the counts, each as its columns for those `used`."""
    name_of, covariates = {column: name for name, column in names.items()}, {}
    for (_, mark), family in families.items():
        # Anything looser would take site covariates such as bio1 and bio12 for visits.
        if mark in marks and sorted(number for number, _ in family) == every:
            by_number = dict(family)
            columns = [by_number[number] for number in used]
            match = _NUMBERED.fullmatch(name_of[columns[0]])
            assert match is not None
            covariates[match[1]] = columns
    return covariates


def _parts(name: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(name) for pattern in _DATED)), None)


def _stem(name: str) -> str:
    return match["stem"] if (match := _parts(name)) else name


def _dated(names: Mapping[str, str]) -> dict[str, dict[Slot, str]]:
    """The columns with a year in their name, by stem in lower case."""
    dated: dict[str, dict[Slot, str]] = defaultdict(dict)
    for name, column in names.items():
        if match := _parts(name):
            slot = int(match["year"]), int(match["visit"]) if match["visit"] else None
            family = dated[match["stem"].casefold()]
            # A second column for one slot is kept under a visit that no name can have.
            family[(slot[0], -len(family)) if slot in family else slot] = column
    return dated


def _by_year(table: Table, names: Mapping[str, str], count: str) -> Layout | None:
    dated = _dated(names)
    stems = [x for x in (_USUAL_STEMS if count == "count" else [count.casefold()]) if x in dated]
    if not stems:
        return None
    if len(stems) > 1 and stems[0] != "count":
        first, second = (next(iter(dated[stem].values())) for stem in stems[:2])
        raise DataError(
            f"The counts of {table.name} could be {first!r} and so on, or {second!r} and so on. "
            "Give count= what comes before the year in their names, or name them count.2004 and "
            "so on."
        )
    return _yearly(table, names, count, dated.pop(stems[0]), dated)


def _yearly(
    table: Table,
    names: Mapping[str, str],
    stem: str,
    own: dict[Slot, str],
    others: Mapping[str, dict[Slot, str]],
) -> Layout:
    visits = [visit for _, visit in own if visit is not None]
    if 0 < len(visits) < len(own) or min(visits, default=0) < 0:
        raise DataError(
            f"The count columns of {table.name} are not numbered in one way: "
            f"{listing([repr(column) for column in own.values()], 12)}. Give each its year and "
            "its visit, as in y.2004.1, y.2004.2 and so on."
        )
    slots = sorted(own)
    name_of, covariates = {column: name for name, column in names.items()}, {}
    for family in others.values():
        columns = [family.get(slot) or family.get((slot[0], None), "") for slot in slots]
        if all(columns) and (name := _stem(name_of[columns[0]])):
            covariates[name] = columns
    numbers = [visit for _, visit in slots if visit is not None] or None
    return Layout(stem, numbers, [own[x] for x in slots], covariates, [year for year, _ in slots])
