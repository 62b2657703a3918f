"""What a pair of coordinates means, and the plane in km on which all the work is done."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmix._errors import DataError, suggestion
from jaxmix.tracks._geo.extra import need

Points = Float[np.ndarray, "*point 2"]

_KM = {"km": 1.0, "m": 1e-3}
_LONG_NAMES = {"kilometre": "km", "kilometer": "km", "metre": "m", "meter": "m"}
_WGS84 = "EPSG:4326"
# A projection that is further off than this is not measured on. Web Mercator is one.
_DISTORTION = 0.01
_AROUND_THE_EARTH = 40_075.0


def km_in(unit: Any, argument: str) -> float:
    """How many km one of a user's units is."""
    name = _LONG_NAMES.get(str(unit).lower().removesuffix("s"), str(unit).lower())
    if name not in _KM:
        raise DataError(f"{argument} cannot be {unit!r}. {suggestion(unit, _KM)}")
    return _KM[name]


@dataclasses.dataclass(frozen=True)
class System:
    """A projection and a unit. Either may be unknown, and is then taken from other data."""

    crs: str | None = None
    km: float | None = None  # in one unit
    degrees: bool = False

    @classmethod
    def given(cls, crs: Any, unit: Any) -> "System":
        """From a user's `crs` and `unit`."""
        km = None if unit is None else km_in(unit, "unit")
        if crs is None:
            return cls(None, km)
        if isinstance(crs, str | int) and str(crs).upper() in (_WGS84, "4326"):
            found = LONGITUDE_LATITUDE
        else:
            text = _spelled(crs.to_wkt() if hasattr(crs, "to_wkt") else str(crs))
            degrees = _crs(text).is_geographic
            found = cls(text, None if degrees else km or _native_km(text), degrees)
        if found.degrees and km is not None:
            raise DataError(f"{found.name} has no unit of length, so leave out unit={unit!r}.")
        return found

    def restated(self, crs: Any, unit: Any) -> "System":
        """With whichever of the two a user gives anew."""
        found = System.given(self.crs if crs is None else crs, unit)
        keeps_unit = unit is None and self.crs is None and self.km and not found.degrees
        return dataclasses.replace(found, km=self.km) if keeps_unit else found

    @property
    def name(self) -> str:
        if self.degrees:
            return "longitude and latitude"
        unit = {1.0: "km", 1e-3: "m", None: "an unstated unit"}.get(self.km, "its own unit")
        if self.crs is None:
            return f"{unit} on an unstated projection"
        return f"{unit} on {self.crs if len(self.crs) < 30 else _crs(self.crs).name}"

    @property
    def native(self) -> "System":
        """In the projection's own unit, as files must have it."""
        if self.crs is None or self.degrees:
            return self
        return System(self.crs, _native_km(self.crs))


LONGITUDE_LATITUDE = System(_WGS84, None, True)


@functools.lru_cache(maxsize=64)
def _crs(text: str) -> Any:
    pyproj = need("pyproj")
    try:
        found = pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError:
        found = None
    if found is None or not (found.is_geographic or found.is_projected):
        raise DataError(f"{text[:80]!r} is no known projection. Give a code such as 'EPSG:3067'.")
    return found


@functools.lru_cache(maxsize=64)
def _spelled(text: str) -> str:
    """A projection by its code, if it has one. A PROJ string is short enough as it is."""
    code = _crs(text).to_authority(min_confidence=100)
    return ":".join(code) if code else text


def _native_km(text: str) -> float:
    return float(_crs(text).axis_info[0].unit_conversion_factor) / 1000


@functools.lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Any:
    return need("pyproj").Transformer.from_crs(_crs(source), _crs(target), always_xy=True)


def convert(points: Points, source: System, target: System) -> Points:
    """Points in another system. One that the target cannot show becomes infinite."""
    if source.crs is None or target.crs is None or source.crs == target.crs:
        return points * ((source.km or 1.0) / (target.km or 1.0))
    x, y = np.moveaxis(convert(points, source, source.native), -1, 0)
    found = np.stack(_transformer(source.crs, target.crs).transform(x, y), axis=-1)
    return convert(found, target.native, target)


def could_be_degrees(points: Points) -> bool:
    return bool((np.abs(points[..., 0]) <= 360).all() and (np.abs(points[..., 1]) <= 90).all())


def span(points: Points) -> str:
    """The extent of some points, for a message."""
    low, high = (f(points.reshape(-1, 2), axis=0) for f in (np.min, np.max))
    return f"x from {low[0]:.7g} to {high[0]:.7g} and y from {low[1]:.7g} to {high[1]:.7g}"


def looks_like_degrees(points: Points) -> bool:
    """Whether points could be degrees, and lie far from the origin for their extent."""
    extent = np.ptp(points, axis=0).max()
    return could_be_degrees(points) and bool(np.abs(points[:, 1]).min() > 2 * extent > 0)


def _too_large(points: Points, system: System) -> bool:
    return bool(np.abs(points).max() * (system.km or 1) > 2 * _AROUND_THE_EARTH)


def check(points: Points, system: System, what: str) -> None:
    """Refuse coordinates that cannot be in their system."""
    found = f"The coordinates of {what}, {span(points)},"
    if system.degrees and not could_be_degrees(points):
        raise DataError(
            f"{found} cannot be longitude and latitude. Give their projection with crs=, or see "
            "whether x and y are swapped."
        )
    if system.km is None:
        return
    if _too_large(points, system):
        raise DataError(
            f"{found} are too large to be in {System(None, system.km).name.split()[0]}. If they "
            "are in metres, say unit='m', or give their projection with crs=."
        )
    in_metres = system.crs is not None and system.km < 0.01
    if in_metres and could_be_degrees(points):
        raise DataError(
            f"{found} look like longitude and latitude, and not like {system.name}. For degrees, "
            f"say crs='{_WGS84}'."
        )
    if in_metres and not _at_home(points, system) and _at_home(points, System(system.crs, 1.0)):
        raise DataError(f"{found} look like km, and not like {system.name}. Say unit='km'.")


def _at_home(points: Points, system: System) -> bool:
    """Whether points are centred in the area that their projection is made for."""
    area = _crs(system.crs).area_of_use
    longitude, latitude = convert(points.reshape(-1, 2).mean(axis=0), system, LONGITUDE_LATITUDE)
    if area is None or not np.isfinite(longitude):
        return False
    within = (longitude - area.west) % 360 <= ((area.east - area.west) % 360 or 360)
    return bool(within and area.south <= latitude <= area.north)


@dataclasses.dataclass(frozen=True)
class Layer:
    """Some data's system, with its name in messages and the corners of its extent."""

    what: str
    system: System
    corners: Points

    @classmethod
    def of(cls, what: str, system: System, points: Points) -> "Layer":
        return cls(what, system, np.array([points.min(axis=0), points.max(axis=0)]))


def settle(*layers: Layer) -> tuple[System, list[System]]:
    """A plane in km that suits the first layer, and each layer's system with its gaps filled."""
    named = next((x for x in layers if x.system.crs), None)
    unit = next((x.system.km for x in layers if x.system.km), 1.0)
    systems = []
    for layer in layers:
        own = layer.system
        if own.crs is None and named is not None and named.system.degrees:
            if own.km is not None or not could_be_degrees(layer.corners):
                raise DataError(
                    f"The coordinates of {named.what} are longitude and latitude, but those of "
                    f"{layer.what} are in {own.name} ({span(layer.corners)}). Read {layer.what} "
                    f"with crs=: its projection, or '{_WGS84}' if they are degrees too. If both "
                    f"are on one plane, read {named.what} with unit='km' or 'm'."
                )
            own = named.system
        elif own.crs is None:
            own = System(None if named is None else named.system.crs, own.km or unit)
            if layer.system.km is None and _too_large(layer.corners, own):
                own = own.native
            if _too_large(layer.corners, own):
                check(layer.corners, own, layer.what)
        systems.append(own)
    return _plane(systems[0], layers[0]), systems


def _plane(system: System, layer: Layer) -> System:
    if system.crs is None:
        return System(None, 1.0)
    (west, south), (east, north) = layer.corners
    spots = np.array([[x, y] for x in np.linspace(west, east, 3) for y in (south, north)])
    longitude, latitude = convert(spots, system, LONGITUDE_LATITUDE).T
    if not np.isfinite(longitude + latitude).all():
        raise DataError(
            f"The coordinates of {layer.what}, {span(layer.corners)}, are not on the Earth as "
            f"{system.name}. Check crs= and unit=."
        )
    if not system.degrees:
        scales = need("pyproj").Proj(_crs(system.crs)).get_factors(longitude, latitude)
        if np.abs(np.r_[scales.tissot_semimajor, scales.tissot_semiminor] - 1).max() < _DISTORTION:
            return System(system.crs, 1.0)
    # Data that straddle the date line have their corners on either side of it.
    middle = 180.0 if np.ptp(longitude) > 300 else longitude.mean()
    centre = f"+lon_0={middle:.1f} +lat_0={latitude.mean():.1f}"
    return System(f"+proj=laea {centre} +datum=WGS84 +units=m", 1.0)


def apart(first: Layer, second: Layer) -> DataError:
    """The error for data that should lie together, and do not."""
    both = (f"{x.what} has {span(x.corners)}, in {x.system.name}" for x in (first, second))
    return DataError(
        f"Most of {first.what} lies outside {second.what}, so their units or projections are "
        f"probably mixed up: {'; '.join(both)}. Read each with its own crs= or unit=, and see "
        "whether x and y are swapped."
    )
