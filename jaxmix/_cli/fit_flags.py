"""The model and the report that the flags of `jaxmix fit` describe. No flag is ever ignored."""

import re
from collections.abc import Mapping
from typing import Any

from jaxmix import _parts
from jaxmix._cli import parts, reading
from jaxmix._cli.flags import spelled
from jaxmix._cli.wanted import Wanted
from jaxmix._errors import ModelError
from jaxmix._formulas import parse_formula

_Given = Mapping[str, Any]

_CHOOSERS = {"abundance": "--distribution", "detection": "--protocol", "dynamics": "--dynamics"}
# A flag has the name of its part's field, unless another field has a better claim to that name.
_RENAMED = {
    "abundance": {"formula": "abundance"},
    "detection": {"formula": "detection", "classes": "detection_classes"},
    "dynamics": {"zero": "step_zero", "start": "first_visit"},
}


def flags_of(role: str, kind: type[_parts.Part]) -> dict[str, tuple[str, ...]]:
    """Each flag that a part takes, with the path to the field that it sets."""
    nested = parts.nested_in(kind)
    found: dict[str, tuple[str, ...]] = {
        _RENAMED[role].get(name, name): (name,)
        for name in parts.options_of(kind)
        if name not in nested
    }
    for name, inner in nested.items():
        for flag, path in flags_of(role, inner).items():
            # A second formula goes by the name of its part.
            found.setdefault(
                name if path == ("formula",) and flag in found else flag, (name, *path)
            )
    return found


def _takers(role: str, flag: str) -> str:
    kinds = [name for name, kind in parts.KINDS[role].items() if flag in flags_of(role, kind)]
    return f"{_CHOOSERS[role]} {' or '.join(kinds)}"


def _given_for(role: str, given: _Given) -> list[str]:
    known = {flag: 0 for kind in parts.KINDS[role].values() for flag in flags_of(role, kind)}
    return [flag for flag in known if given[flag] is not None]


def _part(role: str, kind: type[_parts.Part] | None, given: _Given) -> Any:
    """The part that flags describe. A flag that it has no use for is refused."""
    allowed = {} if kind is None else flags_of(role, kind)
    options: dict[str, Any] = {}
    for flag in _given_for(role, given):
        if flag not in allowed:
            raise ModelError(f"{spelled(flag)} needs {_takers(role, flag)}.")
        *outer, name = allowed[flag]
        (options.setdefault(outer[0], {}) if outer else options)[name] = given[flag]
    return None if kind is None else parts.build(kind, options)


def model_of(flags: _Given) -> _parts.Model:
    """The model, or an error that names a flag."""
    given = dict(flags)
    given["first_visit"] = "first_visit" if given["first_visit"] else None
    given["key"] = given["key"] and given["key"].replace("-", "_")
    protocol = _protocol(given)
    if given["classes"] is not None and given["distribution"] != "mixture":
        if "detection_classes" not in flags_of("detection", protocol):
            others = _takers("detection", "detection_classes")
            raise ModelError(f"--classes needs --distribution mixture, or {others}.")
        if given["detection_classes"] is not None:
            raise ModelError("--classes and --detection-classes mean the same here. Give one.")
        given["classes"], given["detection_classes"] = None, given["classes"]
    for flag in ("share", "fixed_p") if "share" in flags_of("detection", protocol) else ():
        if given[flag] is not None and given["detection_classes"] in (None, 1):
            count = "--detection-classes" if given["distribution"] == "mixture" else "--classes"
            raise ModelError(f"{spelled(flag)} needs {count} 2 or more.")
    detection = _part("detection", protocol, given)
    _check_detection(detection, given)

    if given["dynamics"] and not given["period"]:
        raise ModelError("--dynamics needs --period, the column of years or seasons.")
    change = None if given["dynamics"] is None else parts.kind_of("dynamics", given["dynamics"])
    dynamics = _part("dynamics", change, given)
    if _is_conditional(detection, given):
        return _parts.Model(None, detection)
    distribution = parts.kind_of("abundance", given["distribution"] or "poisson")
    coverage = None if given["coverage"] is None else _parts.Coverage(given["coverage"])
    return _parts.Model(_part("abundance", distribution, given), detection, dynamics, coverage)


def _protocol(given: _Given) -> type[_parts.Part]:
    """The class of the detection part, once it is known to suit the columns that are read."""
    columns = [name for name in ("cell", "history", "distance") if given[name] is not None]
    with_cells = _takers("detection", "availability")
    if given["protocol"] is None:
        if (usual := parts.usual_protocol(given)) is None:
            named = " with ".join(map(spelled, columns))
            raise ModelError(f"{named} suits several ways of counting. Give {with_cells}.")
        return usual
    kind, name = parts.kind_of("detection", given["protocol"]), f"--protocol {given['protocol']}"
    if not issubclass(kind, _parts.Multinomial):
        if columns:
            raise ModelError(f"{spelled(columns[0])} needs {with_cells}.")
        return kind
    takes = flags_of("detection", kind)
    needed = ["history"] * (kind is not _parts.Distance) + ["distance"] * ("key" in takes)
    if "cell" not in columns and not set(needed) <= set(columns):
        raise ModelError(
            f"{name} needs --cell for a table of counts, or {' and '.join(map(spelled, needed))} "
            "for a row for each animal."
        )
    if "history" in columns and "history" not in needed:
        raise ModelError(f"{name} has no use for --history. Try --protocol distance-removal.")
    return kind


def _check_detection(detection: _parts.Detection, given: _Given) -> None:
    """Refuse flags that the protocol takes, but not beside the others."""
    plot = detection._plot()
    if given["shape"] is not None and plot.key != "hazard_rate":
        raise ModelError("--shape needs --key hazard-rate.")
    if given["detection"] is not None and plot and plot.key == "uniform":
        raise ModelError("--key uniform has no scale, so it has no use for --detection.")
    if plot and given["cell"] is not None and plot.breaks is None:
        raise ModelError("Counts by band need the bands' edges, as in --breaks 0,50,100.")
    if given["distance"] is not None and not plot:
        used = {x.lower() for g in detection._groups() for x in parse_formula(g.formula).variables}
        if given["distance"].lower() not in used:
            raise ModelError(
                "--distance needs --protocol distance or distance-removal, or a formula that uses "
                f"{given['distance']!r}."
            )
    if given["effort"] is not None and not (plot and given["distance"]):
        raise ModelError("--effort goes into a density, so it needs --protocol distance.")


def _is_conditional(detection: _parts.Detection, given: _Given) -> bool:
    others = ("distribution", "dynamics", "coverage", "availability", "max_abundance")
    needy = [*_given_for("abundance", given), *(x for x in others if given[x] is not None)]
    named = given["abundance"] is not None or given["distribution"] is not None
    if given["conditional"] and not isinstance(detection, _parts.Multinomial):
        raise ModelError(f"--conditional needs {_takers('detection', 'availability')}.")
    if not (given["conditional"] or (reading.of_animals(given) and not named)):
        if (plot := detection._plot()) and plot.breaks is None:
            raise ModelError("A model with abundance counts animals by band, so it needs --breaks.")
        if given["effort"] is not None:
            raise ModelError("--effort is for a conditional fit. With abundance, give --visit.")
        return False
    if needy:
        remedy = "Leave --conditional out" if given["conditional"] else "Add --abundance '~ 1'"
        raise ModelError(f"{spelled(needy[0])} needs a model with abundance. {remedy}.")
    return True


def wanted_of(given: _Given, model: _parts.Model, as_json: bool) -> Wanted:
    """The results to give beside the summary. JSON holds only those that are asked for."""
    totals = given["totals"]
    if totals is None:
        # The coefficients of these models do not show the number that they were fitted for.
        hidden = model.abundance is None or model.coverage or model.detection._plot()
        totals = bool(hidden) and not as_json
    wanted = Wanted(
        totals=totals, per=given["per"], by=list(given["by"]), chi_square=given["chi_square"]
    )
    if unmet := wanted.unmet([model]):
        needed = re.sub(r"`(\w+)`", r"--\1", unmet[1])
        raise ModelError(f"{spelled(unmet[0])} needs {needed}.")
    wanted.check_units(model)
    return wanted
