"""Regions and habitat maps; and the effort, totals and maps that follow from them."""

import concurrent.futures
import json
import sys
import zipfile

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapefile
import shapely
import track_twins
from track_twins import EFFORT

import jaxmix as jm
from jaxmix import tracks

TABLE = track_twins.table(years=2)
SQUARE = shapely.box(0, 0, 100, 100)
ORIGIN = np.array([400_000, 6_900_000])
IN_METRES = TABLE.assign(x=ORIGIN[0] + 1000 * TABLE.x, y=ORIGIN[1] + 1000 * TABLE.y)
TO_DEGREES = pyproj.Transformer.from_crs(3067, 4326, always_xy=True)
PROJECTED = shapely.transform(SQUARE, lambda x: ORIGIN + 1000 * x)


def in_degrees(shape):
    points = shapely.segmentize(shape, 5000)
    return shapely.transform(points, lambda x: np.array(TO_DEGREES.transform(*x.T)).T)


def fmp(surveys, **options):
    return tracks.estimate(surveys, method="fmp", daily_distance=10, draws=200, **options)


@pytest.fixture
def halves(tmp_path):
    """Forest (3) west of x = 50, and fields (7) east of it, in cells of 10 km."""
    head = "ncols 12\nnrows 12\nxllcorner -10\nyllcorner -10\ncellsize 10\nNODATA_value -9999\n"
    rows = ["-9999 " + "3 " * 5 + "7 " * 6] + ["3 " * 6 + "7 " * 6] * 11
    (tmp_path / "a.asc").write_text(head + "\n".join(rows))
    return tracks.read_habitat(tmp_path / "a.asc", classes={"forest": [3, 4], "field": 7})


def test_one_region_in_every_format_gives_one_total(tmp_path):
    west, east = (
        shapely.intersection(PROJECTED, shapely.box(x, 0, x + 5e4, 8e6)) for x in (4e5, 4.5e5)
    )
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": in_degrees(x).__geo_interface__,
        }
        for name, x in (("Länsi", west), ("Itä", east))
    ]
    (tmp_path / "a.geojson").write_text(json.dumps({"features": features}), "utf-8-sig")
    with shapefile.Writer(tmp_path / "b", encoding="cp1252") as writer:
        writer.field("name", "C")
        for name, x in (("Länsi", west), ("Itä", east)):
            writer.shape(x.__geo_interface__)
            writer.record(name)
    (tmp_path / "b.prj").write_text(pyproj.CRS(3067).to_wkt("WKT1_ESRI"))
    with zipfile.ZipFile(tmp_path / "c.zip", "w") as archive:
        for path in tmp_path.glob("b.*"):
            archive.write(path, f"folder/{path.name}")
    x, y = TO_DEGREES.transform(IN_METRES.x, IN_METRES.y)
    degrees = TABLE.drop(columns=["x", "y"]).assign(Longitude=x, Latitude=y)
    expected = fmp(TABLE, region=SQUARE).total(2001).estimate
    for surveys in (tracks.read_surveys(IN_METRES, crs=3067), degrees):
        for name in ("a.geojson", "b.shp", "c.zip"):
            found = fmp(surveys, region=tmp_path / name)
            half = found.total(2001, tracks.read_region(tmp_path / name, where={"name": "Itä"}))
            # The projection's own areas are off by up to 0.08%.
            assert found.total(2001).estimate == pytest.approx(expected, rel=1e-3)
            assert half.estimate == pytest.approx(expected / 2, rel=1e-3)
    with pytest.raises(jm.DataError, match=r"No feature.*Did you mean 'Länsi'"):
        tracks.read_region(tmp_path / "b.shp", where={"name": "Lansi"})


@pytest.mark.parametrize("name", ["a.shp", "b.zip"])
def test_the_limit_on_a_file_holds_for_a_shapefile(tmp_path, monkeypatch, name):
    with shapefile.Writer(tmp_path / "a") as writer:
        writer.field("name", "C", size=250)
        writer.shape(SQUARE.__geo_interface__)
        writer.record("square")
    parts = list(tmp_path.glob("a.*"))
    with zipfile.ZipFile(tmp_path / "b.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in parts:
            archive.write(path, path.name)
    monkeypatch.setattr("jaxmix._data.limits.MAX_BYTES", sum(x.stat().st_size for x in parts) - 1)
    with pytest.raises(jm.DataError, match=f"{name} holds more than"):
        tracks.read_region(tmp_path / name)


def test_finland_has_its_area(real_data):
    region = tracks.read_region(real_data / "finland.geojson")
    true = abs(
        pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shapely.normalize(region.geometry))[0]
    )
    assert region.area == pytest.approx(true / 1e6, rel=1e-4)


@pytest.mark.parametrize(
    ("surveys", "region", "message"),
    [
        (TABLE, in_degrees(PROJECTED).__geo_interface__, "longitude and latitude, but.*crs="),
        (TABLE, PROJECTED, "too large to be in km"),
        (TABLE.drop(columns=["x", "y"]), PROJECTED, "too large to be in km"),
        (TABLE.drop(columns=["x", "y"]), shapely.box(24, 61, 28, 65), "have no unit"),
        (TABLE, shapely.box(400, 0, 500, 100), "Most of the surveys lies outside the region.*400"),
        (
            tracks.read_surveys(IN_METRES, crs=3035),
            in_degrees(PROJECTED).__geo_interface__,
            "mixed up",
        ),
        (TABLE, shapely.Point(1, 2), "no polygon"),
        (TABLE, {"type": "Polygon", "coordinates": 3}, "no valid geometry"),
        (TABLE, "nowhere.shp", "no file"),
        (TABLE, __file__, "neither GeoJSON nor a shapefile"),
    ],
)
def test_mixed_up_places_are_refused(surveys, region, message):
    with pytest.raises(jm.DataError, match=message):
        fmp(surveys, region=region)


def test_a_geotiff_is_read_like_the_grid_and_in_its_own_projection(tmp_path, halves):
    assert halves.shares.to_dict() == pytest.approx({"forest": 71 / 143, "field": 72 / 143})
    corner = rasterio.Affine(1e4, 0, ORIGIN[0] - 1e4, 0, -1e4, ORIGIN[1] + 11e4)
    layout = {"width": 12, "height": 12, "count": 1, "dtype": "float32", "transform": corner}
    for name, values in (("a", [3, 7]), ("b", [0.5, 7])):
        with rasterio.open(tmp_path / f"{name}.tif", "w", crs="EPSG:3067", **layout) as raster:
            raster.write(np.tile(np.repeat(values, 6), (1, 12, 1)))
    weights = tracks.read_habitat(tmp_path / "a.tif").weighted({3: 1, 7: 0.2})
    x, y = TO_DEGREES.transform(IN_METRES.x, IN_METRES.y)
    surveys = tracks.read_surveys(TABLE.assign(x=x, y=y)[TABLE.x < 50], crs=4326)
    region = in_degrees(PROJECTED)
    ratio = (
        fmp(surveys, region=region, habitat=weights).by_year()
        / fmp(surveys, region=region).by_year()
    )
    assert ratio.total.to_numpy() == pytest.approx(0.6, rel=1e-3)
    with pytest.raises(jm.DataError, match="measurements, and not habitat types"):
        tracks.read_habitat(tmp_path / "b.tif")
    with pytest.raises(jm.DataError, match="not a whole GeoTIFF or ESRI ASCII grid"):
        tracks.read_habitat(__file__)
    with pytest.raises(jm.ModelError, match="no value for 'field'"):
        halves.weighted({"forest": 1})
    with pytest.raises(jm.DataError, match=r"lies outside a\.asc"):
        fmp(TABLE.assign(x=TABLE.x + 500), habitat=halves.weighted({"forest": 1, "field": 1}))


def test_effort_is_the_weighted_length_that_shapely_finds_in_the_region(halves):
    table = TABLE[:32].assign(days=1, bearing=np.arange(32) * 37.0)
    table.loc[:7, "x"] = [48, 49, 50, 51, 99, 100, 0.5, 200]
    angles = np.radians(table.bearing.to_numpy()[:, None] + [0, 120, 240])
    corners = np.stack([np.sin(angles), np.cos(angles)], axis=2) * 4 / 3**0.5
    rings = shapely.linearrings(corners + table[["x", "y"]].to_numpy()[:, None])
    west, east = (
        shapely.length(shapely.intersection(rings, shapely.box(x, 0, x + 50, 100))) for x in (0, 50)
    )
    expected = np.delete(EFFORT / 12 * (west + 0.2 * east), 7)
    options = {"region": SQUARE, "habitat": halves.weighted({"forest": 1, "field": 0.2})}
    as_lines = table.drop(columns=["x", "y"]).assign(geometry=shapely.polygons(rings))
    for surveys in (tracks.read_surveys(table, shape="triangle"), as_lines):
        with pytest.warns(jm.DataWarning, match=r"1 count of 1 transect \('T7'\) outside"):
            found = fmp(surveys, **options)
        # A transect is sampled at 120 points.
        assert found.effort().effort.to_numpy() == pytest.approx(expected, abs=EFFORT / 100)
        forest = found.effort().crossings.sum() / expected.sum()
        assert found.total().estimate == pytest.approx(6000 * forest, rel=0.003)
        assert found.total(polygon=shapely.box(50, -50, 500, 50)).estimate == pytest.approx(
            500 * forest, rel=0.003
        )


def test_habitat_that_the_transects_may_not_lie_in_is_pointed_out(halves, tmp_path):
    with pytest.raises(jm.ModelError, match="No habitat has a weight of 1"):
        fmp(TABLE, habitat=halves.weighted({"forest": 10, "field": 2}))
    weights = halves.weighted({"forest": 1, "field": 0.2})
    with pytest.warns(jm.DataWarning, match="only 0% of their centres"):
        fmp(TABLE[TABLE.x > 50], habitat=weights)
    beyond = TABLE.assign(x=TABLE.x + 500 * (TABLE.transect == "T3"))
    with pytest.warns(jm.DataWarning, match=r"no value along most of 1 transect \('T3'\)"):
        fmp(tracks.read_surveys(beyond, shape="line"), habitat=weights)
    with pytest.warns(jm.DataWarning, match=r"No cell .* is in 'forest'. Its values are 3 and 7"):
        tracks.read_habitat(tmp_path / "a.asc", classes={"forest": 33, "field": 7})


def test_surveys_without_coordinates_have_totals():
    found, region = fmp(TABLE.drop(columns=["x", "y"])), tracks.read_region(SQUARE, unit="km")
    assert found.total(2001, region).estimate == pytest.approx(
        fmp(TABLE).total(2001, region).estimate
    )
    moved = tracks.read_region(
        tracks.read_region(shapely.box(400, 7000, 500, 7100), unit="km"), crs=3067
    )
    assert moved.area == pytest.approx(1e4)


def test_a_line_without_a_bearing_is_averaged_over_all_bearings():
    table = TABLE[:32].assign(x=3.0, y=50.0, days=1)
    inside = fmp(tracks.read_surveys(table, shape="line"), region=SQUARE).effort().inside
    beyond = np.maximum(6 - 3 / np.cos(np.linspace(0, np.pi / 2, 9999)[:-1]), 0).mean()
    assert inside.to_numpy() == pytest.approx(1 - beyond / 12, abs=0.02)


def test_a_map_adds_up_to_the_total_and_is_written_where_it_lies(tmp_path):
    triangle = shapely.Polygon(ORIGIN + np.array([[-1e5, -1e4], [2e5, -1e4], [5e4, 3e5]]))
    found = fmp(tracks.read_surveys(IN_METRES, crs=3067), region=triangle)
    drawn = found.map(2002, cell=2)
    assert np.nansum(drawn.density) * 4 == pytest.approx(found.total(2002).estimate, rel=0.005)
    drawn.to_geotiff(tmp_path / "maps" / "a.tif")
    with rasterio.open(tmp_path / "maps" / "a.tif") as raster:
        assert raster.crs.to_epsg() == 3067
        assert raster.descriptions == ("density", "se", "lower", "upper")
        inside, outside = raster.sample([ORIGIN + 5e4, ORIGIN + np.array([-9e4, 2e5])])
    row = found.by_year().loc[2002]
    assert inside == pytest.approx(row[["density", "se", "lower", "upper"]].to_numpy(), rel=1e-6)
    assert np.isnan(outside).all()
    assert shapely.intersects_xy(triangle, drawn.to_frame().x, drawn.to_frame().y).all()


def test_threads_may_share_a_region():
    surveys = tracks.read_surveys(TABLE, shape="triangle")
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for radius in range(75, 80):
            region = tracks.read_region(shapely.Point(50, 50).buffer(radius, quad_segs=2000))
            totals = pool.map(lambda x: fmp(surveys, region=x).total(2001).estimate, [region] * 4)
            assert len(set(totals)) == 1


def test_density_needs_no_geodata_library(monkeypatch):
    for name in ("shapely", "pyproj", "rasterio", "shapefile"):
        monkeypatch.setitem(sys.modules, name, None)
    degrees = TABLE.rename(columns={"x": "lon", "y": "lat"}).assign(lat=lambda x: x.lat / 2)
    pd.testing.assert_frame_equal(fmp(degrees).by_year(), fmp(TABLE).by_year())
    with pytest.raises(jm.ConfigError, match=r"need shapely.*\[tracks\]"):
        fmp(TABLE, region={"type": "Polygon"})
