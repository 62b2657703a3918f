"""States, provinces and territories, which recent releases give only by number."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

from jaxmix._data.values import text_of
from jaxmix._errors import DataError, listing, quoted, suggestion

# By CountryNum and StateNum.
_REGIONS = {
    124_04: ("AB", "Alberta"),
    124_11: ("BC", "British Columbia"),
    124_43: ("NT", "Northwest Territories"),
    124_45: ("MB", "Manitoba"),
    124_56: ("NB", "New Brunswick"),
    124_57: ("NL", "Newfoundland and Labrador"),
    124_62: ("NU", "Nunavut"),
    124_65: ("NS", "Nova Scotia"),
    124_68: ("ON", "Ontario"),
    124_75: ("PE", "Prince Edward Island"),
    124_76: ("QC", "Quebec"),
    124_79: ("SK", "Saskatchewan"),
    124_93: ("YT", "Yukon"),
    840_02: ("AL", "Alabama"),
    840_03: ("AK", "Alaska"),
    840_06: ("AZ", "Arizona"),
    840_07: ("AR", "Arkansas"),
    840_14: ("CA", "California"),
    840_17: ("CO", "Colorado"),
    840_18: ("CT", "Connecticut"),
    840_21: ("DE", "Delaware"),
    840_22: ("DC", "District of Columbia"),
    840_25: ("FL", "Florida"),
    840_27: ("GA", "Georgia"),
    840_33: ("ID", "Idaho"),
    840_34: ("IL", "Illinois"),
    840_35: ("IN", "Indiana"),
    840_36: ("IA", "Iowa"),
    840_38: ("KS", "Kansas"),
    840_39: ("KY", "Kentucky"),
    840_42: ("LA", "Louisiana"),
    840_44: ("ME", "Maine"),
    840_46: ("MD", "Maryland"),
    840_47: ("MA", "Massachusetts"),
    840_49: ("MI", "Michigan"),
    840_50: ("MN", "Minnesota"),
    840_51: ("MS", "Mississippi"),
    840_52: ("MO", "Missouri"),
    840_53: ("MT", "Montana"),
    840_54: ("NE", "Nebraska"),
    840_55: ("NV", "Nevada"),
    840_58: ("NH", "New Hampshire"),
    840_59: ("NJ", "New Jersey"),
    840_60: ("NM", "New Mexico"),
    840_61: ("NY", "New York"),
    840_63: ("NC", "North Carolina"),
    840_64: ("ND", "North Dakota"),
    840_66: ("OH", "Ohio"),
    840_67: ("OK", "Oklahoma"),
    840_69: ("OR", "Oregon"),
    840_72: ("PA", "Pennsylvania"),
    840_74: ("PR", "Puerto Rico"),
    840_77: ("RI", "Rhode Island"),
    840_80: ("SC", "South Carolina"),
    840_81: ("SD", "South Dakota"),
    840_82: ("TN", "Tennessee"),
    840_83: ("TX", "Texas"),
    840_85: ("UT", "Utah"),
    840_87: ("VT", "Vermont"),
    840_88: ("VA", "Virginia"),
    840_89: ("WA", "Washington"),
    840_90: ("WV", "West Virginia"),
    840_91: ("WI", "Wisconsin"),
    840_92: ("WY", "Wyoming"),
}


def region_name(region: int) -> str:
    return _REGIONS[region][1] if region in _REGIONS else f"{region // 100}-{region % 100:02}"


def route_name(route: int) -> str:
    """'MD001', or '484-02-001' where the region has no postal abbreviation."""
    region, number = divmod(route, 1000)
    prefix = _REGIONS[region][0] if region in _REGIONS else f"{region_name(region)}-"
    return f"{prefix}{number:03}"


def plain(name: str) -> str:
    """A name without its case, accents, spaces and punctuation."""
    return re.sub("[^a-z0-9]", "", unicodedata.normalize("NFKD", name).casefold())


def find_regions(wanted: Any, surveyed: Collection[int]) -> set[int]:
    """The regions that a user's names, abbreviations or state numbers mean."""
    many = isinstance(wanted, Iterable) and not isinstance(wanted, str | bytes)
    found = {_find_region(one, surveyed) for one in (wanted if many else [wanted])}
    if not found:
        raise DataError("regions= is empty. Name a region, or leave it out to read them all.")
    return found


def named_by(stem: str) -> set[int]:
    """The regions that a file's name may be cut from, as 'Marylan' is."""
    return {code for code, (_, name) in _REGIONS.items() if plain(name).startswith(plain(stem))}


def _find_region(wanted: Any, surveyed: Collection[int]) -> int:
    text = text_of(wanted)
    known = sorted({*_REGIONS, *surveyed})
    if text.isdecimal():
        found = [region for region in known if region % 100 == int(text)]
        # Mexico's state numbers overlap the others.
        found = [region for region in found if region in surveyed] or found
    else:
        found = [
            region
            for region in known
            if plain(text) in map(plain, _REGIONS.get(region, [region_name(region)]))
        ]
    if len(found) > 1:
        names = listing([repr(region_name(region)) for region in found])
        raise DataError(f"State number {text} stands for {names}. Give one of those names.")
    if not found:
        raise DataError(
            f"The BBS has no region {quoted(wanted)}. Give a name, a postal abbreviation or a "
            f"state number, or a list of them. {suggestion(text, map(region_name, known))}"
        )
    return found[0]
