"""Reading surveys and collar data as people have them, and what the collars say."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import track_twins

import jaxmix as jm
from jaxmix import tracks

TABLE = track_twins.table(transects=6, years=2).drop(columns="truth")


def test_other_names_units_and_orders_give_the_same_surveys(tmp_path):
    own = TABLE.assign(length=12000).sample(frac=1, random_state=1)
    own.columns = ["Kolmio", "Vuosi", "Easting", "Northing", "Length (m)", "DAYS", "Susi"]
    text = own.to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "a.csv").write_text(f"Talvilaskenta\n\n{text}", "utf-16")
    surveys = tracks.read_surveys(
        tmp_path / "a.csv", transect="kolmio", year="Vuosi", crossings="Susi"
    )
    pd.testing.assert_frame_equal(surveys.to_frame(), tracks.read_surveys(TABLE).to_frame())
    assert repr(surveys).startswith("<Surveys: 12 counts of 6 transects in 2 years")


def test_a_frame_of_surveys_reads_back_whole():
    given = TABLE.assign(transect=["007", "7", "a", "b", "c", "d"] * 2, snow=1.5, bearing=10.0)
    first = tracks.read_surveys(given.drop(columns="days"), days=2, shape="line").to_frame()
    assert {"007", "7"} <= {*first.transect}
    assert first.iloc[0][["days", "shape", "bearing", "snow"]].tolist() == [2, "line", 10, 1.5]
    pd.testing.assert_frame_equal(tracks.read_surveys(first).to_frame(), first)


def test_a_row_without_a_count_is_left_out_with_notice():
    given = TABLE.astype(dict.fromkeys(["crossings", "days"], float))
    given.loc[3, ["crossings", "days"]] = np.nan
    with pytest.warns(jm.DataWarning, match="Left out 1 row with no 'crossings', first row 4"):
        assert len(tracks.read_surveys(given)) == 11


def with_cell(column, value):
    return TABLE.assign(**{column: [*TABLE[column][:2], value, *TABLE[column][3:]]})


DEGREES = TABLE.assign(x=25 + TABLE.x / 100, y=62 + TABLE.y / 100)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.assign(length=12000), {}, "length_unit='m'"),
        (TABLE, {"length_unit": "m"}, "12 m long.*length_unit='km'"),
        (with_cell("length", 12000), {}, "row 3 of the table would be 12,000 km.*mixed"),
        (TABLE.assign(y=6.9e6), {}, "too large to be in km.*unit='m'"),
        (DEGREES, {}, "pile up.*crs='EPSG:4326'"),
        (DEGREES, {"crs": 3067}, "look like longitude and latitude"),
        (TABLE.assign(y=6.9e6), {"crs": "EPSG:4326"}, "cannot be longitude and latitude"),
        (TABLE.assign(x=TABLE.x + 400, y=TABLE.y + 7000), {"crs": 3067}, "look like km"),
        (TABLE.assign(y=TABLE.y + 7000), {"crs": 3857}, "pile up.*unit='km'"),
        (TABLE.assign(x=22 + TABLE.x / 14, y=60 + TABLE.y / 12), {}, "crs='EPSG:4326'"),
        (DEGREES.rename(columns={"x": "lon", "y": "lat"}), {"unit": "km"}, "hold degrees"),
        (TABLE.assign(length=250), {}, "length_unit='m'"),
        (TABLE.rename(columns={"length": "length_miles"}), {}, "cannot be 'miles'"),
        (TABLE.assign(wkt="LINESTRING (900 0, 912 0)"), {}, "far from its 'x' and 'y'"),
        (TABLE, {"crs": "Finnish"}, "no known projection"),
        (DEGREES, {"crs": 4326, "unit": "m"}, "no unit of length"),
        (TABLE.rename(columns={"x": "lat", "y": "lon"}), {"x": "lat", "y": "lon"}, "swap"),
        (TABLE.drop(columns="days"), {}, "no column 'days'.*days="),
        (TABLE.drop(columns="y"), {}, "has 'x' but no y"),
        (with_cell("days", 0), {}, "'days' has 0 in row 3"),
        (with_cell("days", np.nan), {}, "'days' is empty in row 3"),
        (with_cell("x", -999), {}, "'x' has -999 in row 3"),
        (with_cell("crossings", 2.5), {}, "2.5 in row 3 of the table, which is not a count"),
        (with_cell("year", "2001-02"), {}, "'2001-02' in row 3.*whole number"),
        (with_cell("year", 1), {}, "far from the other years"),
        (with_cell("transect", "T0"), {}, "'T0' has two rows for 2001: row 1 .* and row 3"),
        (TABLE, {"shape": "square"}, "'triangle' and 'line'"),
        (TABLE.assign(wkt="LINE (1 2)"), {}, "course is a line"),
        (TABLE[:0], {}, "no counts"),
    ],
)
def test_bad_surveys_are_refused(table, options, message):
    with pytest.raises(jm.DataError, match=message):
        tracks.read_surveys(table, **options)


def zigzag(count=200, hours=4, animal="a"):
    """Steps of 5 km, of which any two make 6 km."""
    step = np.arange(count)
    time = pd.Timestamp("2021-01-01") + pd.to_timedelta(hours * step, "h")
    return pd.DataFrame({"animal": animal, "time": time, "x": 3.0 * step, "y": 4.0 * (step % 2)})


LATER = zigzag(animal="b").assign(
    time=lambda x: x.time + pd.Timedelta(hours=2), y=lambda x: x.y + 30
)


def test_daily_distance_is_per_hour_of_whole_steps_whatever_the_gaps_and_jitter():
    fixes, random = zigzag(), np.random.default_rng(0)
    assert tracks.daily_distance(fixes).estimate == pytest.approx(30)
    assert tracks.daily_distance(fixes, interval=8).estimate == pytest.approx(18)
    assert "half as often would give 18 km (-40%)" in tracks.daily_distance(fixes).note
    fixes["time"] += pd.to_timedelta(random.integers(-600, 600, 200), "s")
    found = tracks.daily_distance(fixes.sample(frac=0.7, random_state=1))
    assert found.estimate == pytest.approx(30, rel=0.01)
    assert found.lower < found.estimate < found.upper


def test_no_step_joins_two_animals_or_bursts_and_months_choose_steps():
    first, second = zigzag(), zigzag(animal="b").assign(x=lambda x: 2 * x.x, y=lambda x: 2 * x.y)
    second["time"] += pd.Timedelta(hours=800)
    both = pd.concat([first, second])
    assert tracks.daily_distance(both).estimate == pytest.approx(45)
    assert tracks.daily_distance(both.rename(columns={"animal": "burst"})).estimate == 45
    assert tracks.daily_distance(both, months=[1]).estimate == pytest.approx(30)


def test_the_error_of_daily_distance_is_that_between_animals():
    speeds = np.arange(1.0, 11)
    each = [zigzag(20, animal=x).assign(x=x * np.arange(20), y=0.0) for x in speeds]
    found = tracks.daily_distance(pd.concat(each))
    assert found.se == pytest.approx(6 * speeds.std(ddof=1) / 10**0.5)


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M %p", "%d %b %Y %H:%M"]
)
def test_times_in_other_spellings(spelling):
    fixes = zigzag()
    found = tracks.read_gps(fixes.assign(time=fixes.time.dt.strftime(spelling))).to_frame()
    assert (found.time == fixes.time).all()


@pytest.mark.parametrize(
    ("spelled", "utc"),
    [
        ("2021-02-{} 06:30 GMT+2", "04:30"),
        ("2021-02-{} 06:30:00 UTC+05:30", "01:00"),
        ("{}/02/2021 6:30 PM utc-3", "21:30"),
        ("Feb {} 06:30:00 GMT+0200 2021", "04:30"),
        ("2021-02-{} 06:30 GMT", "06:30"),
        ("2021-02-{} 06:30-03", "09:30"),
        ("2021-02-{} 06-10", "06:10"),
        ("2021-02-{}T06-30-15", "06:30:15"),
        ("{}.02.2021 6-30-15", "06:30:15"),
    ],
)
def test_zones_and_dashes_in_a_clock(spelled, utc):
    given = {"time": [spelled.format(day) for day in (13, 14)], "x": [1, 2], "y": [1, 2]}
    assert tracks.read_gps(given).to_frame().time[0] == pd.Timestamp(f"2021-02-13 {utc}")


@pytest.mark.parametrize("spelling", [None, "%Y-%m-%d %H:%M"])
@pytest.mark.parametrize("cell", ["now", "today", "2021-02", "2021/2"])
def test_a_time_without_a_day_is_refused(tmp_path, cell, spelling):
    (tmp_path / "a.csv").write_text(f"time,x,y\n2021-02-13 06:30,1,1\n{cell},2,2\n")
    with pytest.raises(jm.DataError, match=r"(row|line) 3.*That is no time"):
        tracks.read_gps(tmp_path / "a.csv", time_format=spelling)


@pytest.mark.parametrize("spelling", [None, "%Y-%m"])
def test_times_that_are_all_months_are_read_as_their_first_days(spelling):
    given = {"time": ["2021-02", "2021-03"], "x": [1, 2], "y": [1, 2]}
    found = tracks.read_gps(given, time_format=spelling).to_frame()
    assert list(found.time) == [pd.Timestamp("2021-02-01"), pd.Timestamp("2021-03-01")]


@pytest.mark.parametrize("zone", ["Z", "+02:00", " GMT+2", ":00.5 UTC", " -0300"])
def test_times_with_and_without_a_zone_are_pointed_out(tmp_path, zone):
    rows = f"2021-02-13 06:30{zone},1,1\n2021-02-14 06:30,2,2\n"
    (tmp_path / "a.csv").write_text("time,x,y\n" + rows)
    with pytest.warns(jm.DataWarning, match=r"(row|line) 3.*no time zone.*(row|line) 2"):
        found = tracks.read_gps(tmp_path / "a.csv").to_frame()
    assert found.time[1] == pd.Timestamp("2021-02-14 06:30")


@pytest.mark.parametrize("zoned", ["20210213T0630+02", "2021-02-13T06:30:00+0200"])
@pytest.mark.parametrize("bare", ["20210214T0000", "2021-02-14", "2021-02-14 12:00 AM"])
def test_a_zone_holds_for_its_own_row_alone(zoned, bare):
    table = {"time": [zoned, bare, "2021-02-15 06:30-01:00"], "x": [1, 2, 3], "y": [1, 2, 3]}
    with pytest.warns(jm.DataWarning, match="no time zone"):
        found = tracks.read_gps(pd.DataFrame(table)).to_frame()
    expected = ["2021-02-13 04:30", "2021-02-14 00:00", "2021-02-15 07:30"]
    assert list(found.time) == list(map(pd.Timestamp, expected))


def test_an_animal_in_two_spellings_is_pointed_out(tmp_path):
    rows = [f"{name},2021-02-0{i},{i},5\n" for i, name in enumerate(["Ada", "ada", "Ada"], 1)]
    (tmp_path / "a.csv").write_text("animal,time,x,y\n" + "".join(rows))
    with pytest.warns(jm.DataWarning, match="'ada' in line 3 of a.csv, and 'Ada' elsewhere"):
        tracks.read_gps(tmp_path / "a.csv")


def test_coordinates_that_could_be_thousands_are_named_as_such(tmp_path):
    (tmp_path / "a.csv").write_text("time;x;y\n2021-02-01;25.123;62.456\n2021-02-02;25.124;62.457")
    with pytest.raises(jm.DataError, match=r"'25\.123' in line 2 .* may have, a thousands"):
        tracks.read_gps(tmp_path / "a.csv")


def test_dates_apart_from_times_and_times_with_zones():
    fixes = zigzag()
    apart = fixes.assign(date=fixes.time.dt.date.astype(str), time=fixes.time.dt.strftime("%H:%M"))
    zoned = fixes.assign(time=fixes.time.dt.tz_localize("UTC").dt.tz_convert("Europe/Helsinki"))
    for table in (apart, zoned, zoned.astype({"time": str})):
        assert (tracks.read_gps(table).to_frame().time == fixes.time).all()


def test_failed_repeated_and_wild_fixes_are_left_out_with_notice():
    fixes = zigzag().assign(y=lambda x: x.y + 7000)
    fixes.loc[5, "x"], fixes.loc[9, ["x", "y"]], fixes.loc[20, "y"] = np.nan, 0, 9000
    with pytest.warns(jm.DataWarning) as caught:
        found = tracks.daily_distance(pd.concat([fixes, fixes[:1]]))
    assert [str(x.message)[:26] for x in caught] == [
        "Left out 2 rows without an",
        "Left out 1 row that repeat",
        "Left out 2 steps as faulty",
    ]
    assert found.estimate == pytest.approx(30)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (zigzag(20).assign(time=lambda x: x.time.dt.strftime("%d/%m/%Y %H:%M")), "time_format="),
        (zigzag().assign(time=44000.5), "number, and not a date"),
        (zigzag().assign(time="soon"), "'soon' in row 1.*no time"),
        (zigzag().assign(time=lambda x: x.time.dt.date), "two places at once, in row 1 .* row 2"),
        (zigzag(20).assign(x=lambda x: 500 * x.x), "unit='m'"),
        (zigzag().assign(x=lambda x: 25 + x.x / 1000, y=62.0), "crs='EPSG:4326'"),
        (zigzag().assign(time=lambda x: x.time.dt.strftime("%y-%m-%d %H:%M")), "time_format="),
        (pd.concat([zigzag(), LATER]).rename(columns={"animal": "deer"}), "animal='deer'"),
        (zigzag(1), "fewer than two fixes"),
    ],
)
def test_bad_fixes_are_refused(table, message):
    with pytest.raises(jm.DataError, match=message):
        tracks.daily_distance(table)


def test_a_leap_out_and_back_and_a_flagged_fix_are_left_out():
    fixes = zigzag().assign(visible=True)
    fixes.loc[20, "y"], fixes.loc[50, ["y", "visible"]] = 90, (20, False)
    with pytest.warns(
        jm.DataWarning, match=r"1 row marked as outliers|2 steps as faulty"
    ) as caught:
        assert tracks.daily_distance(fixes).estimate == pytest.approx(30)
    assert len(caught) == 2


def test_collars_on_other_schedules_are_not_passed_over_in_silence():
    summer = zigzag(400, hours=1).assign(time=lambda x: x.time + pd.Timedelta(days=180))
    both = pd.concat([summer, LATER])
    with pytest.warns(jm.DataWarning, match=r"cover 33% .* none of 'b'.*interval="):
        tracks.daily_distance(both)
    assert "by 2 animals" in tracks.daily_distance(both, interval=4).note
    assert tracks.daily_distance(both, months=np.array([1, 2])).estimate == pytest.approx(30)


def test_degrees_stay_degrees_and_points_give_places():
    surveys = tracks.read_surveys(DEGREES, crs=4326).to_frame()
    pd.testing.assert_frame_equal(
        tracks.read_surveys(surveys.assign(x=0, y=1)).to_frame()[list(surveys)], surveys
    )
    points = [f"POINT ({x!r} {y!r})" for x, y in zip(TABLE.x, TABLE.y, strict=True)]
    for table in (TABLE, TABLE.drop(columns=["x", "y"])):
        found = tracks.read_surveys(table.assign(geometry=points)).to_frame()
        assert found.x.tolist() == TABLE.x.tolist()


def test_the_red_deer_moves_the_same_in_any_projection(real_data):
    table = pd.read_csv(real_data / "red_deer_gps.csv")
    with pytest.raises(jm.DataError, match="unit='m'"):
        tracks.read_gps(table)
    found = tracks.daily_distance(tracks.read_gps(real_data / "red_deer_gps.csv", unit="m"))
    assert found.estimate == pytest.approx(1.46, abs=0.005)
    # Web Mercator's metres are 1.6 times too short there.
    for crs, names in ((4326, ["location-long", "location-lat"]), (3857, ["x", "y"])):
        x, y = pyproj.Transformer.from_crs(3035, crs, always_xy=True).transform(table.x, table.y)
        own = table.drop(columns=["x", "y"]).assign(**{names[0]: x, names[1]: y})
        fixes = tracks.read_gps(own, crs=None if crs == 4326 else crs)
        assert tracks.daily_distance(fixes).estimate == pytest.approx(found.estimate, rel=1e-3)


def test_the_red_deer_favours_forest_as_a_plain_loop_finds(real_data):
    table = pd.read_csv(real_data / "red_deer_gps.csv")
    grid = np.loadtxt(real_data / "red_deer_forest.asc", skiprows=5)
    random, used, available = np.random.default_rng(0), [], []

    def forest(z):
        return grid[
            719 - ((z.imag - 3437725) // 25).astype(int), ((z.real - 4304725) // 25).astype(int)
        ]

    for _, burst in table.groupby("burst"):
        z = (burst.x + 1j * burst.y).to_numpy()
        lengths, angles = np.abs(np.diff(z)), np.angle(np.diff(z))
        for j in range(1, len(lengths)):
            turns = angles[j - 1] + random.choice(np.diff(angles), 300)
            used.append(forest(z[j + 1]))
            available.append(forest(z[j] + random.choice(lengths, 300) * np.exp(1j * turns)).mean())
    p, q = np.mean(used), np.mean(available)
    fixes = tracks.read_gps(table, crs="EPSG:3035")
    found = tracks.habitat_weights(fixes, real_data / "red_deer_forest.asc", null_steps=300).table
    assert found.weight[1] == 1
    # Short bursts draw their null steps from the whole animal, which moves this by about 1%.
    assert found.weight[0] == pytest.approx((1 - p) / (1 - q) / (p / q), rel=0.03)
    assert found.lower[0] < found.weight[0] < found.upper[0] < 1
