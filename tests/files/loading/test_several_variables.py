"""The variables of `variable=a+b` come out on the same steps and columns, each with its own values."""

import pickle

import numpy as np
import pytest
import xarray as xr
from small_data import refused, saved, small_grid, written

from torchffbs.files.loading.outline import Outline
from torchffbs.files.loading.together import load_together
from torchffbs.files.options import ReadOptions
from torchffbs.files.source import Source
from torchffbs.files.tables import sheets
from torchffbs.files.variables import MOST_VARIABLES, arrays_together, open_together, options_for_each

GRID = small_grid()
# The first column of cells has no value, the second only those of a, and the third only those of b.
# The first day has no value of a, and the last none of b.
PAIR = xr.Dataset(
    {
        "a": GRID.where(~GRID.lon.isin([-0.3, -0.1]) & (GRID.time > GRID.time[0])),
        "b": GRID.copy(data=2 * GRID.values[::-1]).where((GRID.lon > -0.15) & (GRID.time < GRID.time[-1])),
    }
)
ROWS = PAIR.to_dataframe().reset_index()


def opened(*paths, **keys):
    return open_together(paths, options_for_each(paths, ReadOptions(**keys)))


def table(frame, folder):
    return written(folder, frame.to_csv(index=False))


def on_steps(data):
    values = np.full((6, data[0].size), np.nan)
    values[[0, 1, 2, 4, 5]] = data.values.reshape(5, -1)
    return values


def notes_of(variables):
    return [note for variable in variables for note in variable.notes]


def in_different_rows(folder):
    frame = xr.concat([PAIR[["a"]], PAIR[["b"]]], "row", data_vars="all").to_dataframe().reset_index()
    return [table(frame.drop(columns="row").sample(frac=1, random_state=0), folder)]


def in_groups(folder):
    xr.DataTree.from_dict({"sea": PAIR[["a"]], "air": PAIR[["b"]]}).to_netcdf(folder / "data.nc")
    return [folder / "data.nc"]


def points(folder):
    records = xr.Dataset({name: ("obs", ROWS[name].to_numpy()) for name in ROWS}, attrs={"featureType": "point"})
    return [saved(records, folder)]


def in_two_files(folder):
    turned = PAIR.assign(b=PAIR.b.T)
    return [saved(turned.isel(time=[3, 4]), folder, "1.nc"), saved(turned.isel(time=[0, 1, 2]), folder, "2.nc")]


FORMS = {
    "table": in_different_rows,
    "points": points,
    "groups": in_groups,
    "another order of axes": lambda folder: [saved(PAIR.assign(b=PAIR.b.T), folder)],
    "two files": in_two_files,
    "files for each variable": lambda folder: [
        saved(PAIR.a, folder, "a.nc"),
        saved(PAIR.b[:2], folder, "b1.nc"),
        saved(PAIR.b[2:], folder, "b2.nc"),
    ],
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_common_steps_and_columns(form, tmp_path):
    sources = opened(*FORMS[form](tmp_path), variable="a+B", mask="observed")
    variables = load_together(sources)
    assert notes_of(variables) == [
        "The times skip 1 of 6 steps, which count as gaps; times=all gives results for them too."
    ]
    for name, source, variable in zip("ab", sources, variables, strict=True):
        assert variable.name == name
        np.testing.assert_allclose(variable.values, on_steps(PAIR[name][..., 1:]))
        results = variable.to_dataset(variable.values, variable.values)
        assert int(results[f"{name}_mean"].count()) == int(PAIR[name].count())
        np.testing.assert_array_equal(variable.locations, variables[0].locations)
        np.testing.assert_array_equal(variable.grid.cells, np.flatnonzero(np.arange(20) % 5))

        outline = Outline.of(source, forecast=2)
        assert outline.shape == (8, 20)
        part = pickle.loads(pickle.dumps(outline.part(np.array([1, 2]), np.array([3, 7, 14]))))
        np.testing.assert_allclose(part.read().values, on_steps(PAIR[name])[1:3, [3, 7, 14]])


def test_arrays_with_other_places_and_a_forecast():
    sources = arrays_together([Source(PAIR.a), Source(PAIR.b.T)])
    variables = load_together(sources, at=np.array([[0.03, 40.22]]), forecast=1)
    for name, variable in zip("ab", variables, strict=True):
        expected = np.pad(on_steps(PAIR[name]), (0, 1), constant_values=np.nan)
        np.testing.assert_allclose(variable.values, expected)
    assert [note[:26] for note in notes_of(variables) if "land" in note] == ["4 cells are never observed"]


def test_a_plain_mask_has_the_axes_of_the_first_variable():
    square = PAIR.isel(lon=slice(1, None))
    mask = np.triu(np.ones((4, 4), bool))
    sources = arrays_together([Source(square.a, mask), Source(square.b.T, mask)])
    expected = on_steps(square.b)[:, mask.ravel()]
    np.testing.assert_allclose(load_together(sources)[1].values, expected)
    np.testing.assert_allclose(Outline.of(sources[1]).part(np.arange(6), np.arange(10)).read().values, expected)


IONS = "lat,lon,NH4+,Ca (mg/l),NO3-+NO2-,a,b,a+b,a_sd,b+sd\n1,1,1,2,3,4,5,6,7,8\n2,2,2,3,4,5,6,7,8,9\n"


@pytest.mark.parametrize(
    ("typed", "names"),
    [
        ("NH4++Ca", ["NH4+", "Ca"]),
        ("ca + NH4+", ["Ca", "NH4+"]),
        ("NO3-+NO2-+Ca (mg/l)", ["NO3-+NO2-", "Ca"]),
        ("a+b", ["a+b"]),
        ("b+a+b", ["b", "a+b"]),
        ("b+a", ["b", "a"]),
    ],
)
def test_a_name_that_exists_is_not_split(typed, names, tmp_path):
    assert [source.data.name for source in opened(written(tmp_path, IONS), variable=typed)] == names


def test_a_key_takes_one_name_for_all_or_one_for_each(tmp_path):
    file = written(tmp_path, IONS)

    def errors(typed):
        return [own.error_sd for own in options_for_each([file], ReadOptions(variable="b+a+Ca", error_sd=typed))]

    assert errors("b+sd") == ["b+sd"] * 3
    assert errors("b+sd+a_sd+none") == ["b+sd", "a_sd", None]
    with refused("error_sd=a_sd.b.sd has 2 names for 3 variables"):
        errors("a_sd+b+sd")
    b, a = load_together(opened(file, variable="b+a", error_sd="none+a_sd", exposure="Ca+none"))
    assert b.error_variance is None and a.exposure is None
    np.testing.assert_allclose(a.error_variance / a.precision, [[49, 64]])
    np.testing.assert_allclose(b.exposure, [[2, 3]])


def test_a_table_is_parsed_once_and_one_name_needs_no_file(tmp_path, monkeypatch):
    for typed in (None, "NH4+", "sst"):
        assert options_for_each([tmp_path / "absent.csv"], ReadOptions(variable=typed)) == [ReadOptions(variable=typed)]
    bodies, split = [], sheets._split_body
    monkeypatch.setattr(sheets, "_split_body", lambda *arguments: bodies.append(1) or split(*arguments))
    assert len(opened(written(tmp_path, IONS), variable="b+a+Ca")) == 3
    assert len(bodies) == 1


@pytest.mark.parametrize("form", ["table", "points", "two files", "arrays"])
def test_a_clause_on_one_variable_spares_the_others(form, tmp_path):
    keep = "a>14/lat<40.35"
    if form == "arrays":
        sources = arrays_together([Source(PAIR[name], options=ReadOptions(keep=keep)) for name in "ab"])
    else:
        sources = opened(*FORMS[form](tmp_path), variable="a+b", keep=keep)
    a, b = load_together(sources)
    south = PAIR.where(PAIR.lat < 40.35)
    np.testing.assert_allclose(a.values, on_steps(south.a.where(south.a > 14)))
    np.testing.assert_allclose(b.values, on_steps(south.b))
    assert f"b: {int(PAIR.b[:, 3].count())} values fail keep=, and are left out." in b.notes


def test_a_clause_knows_a_variable_without_its_group(tmp_path):
    options = options_for_each(in_groups(tmp_path), ReadOptions(variable="sea/a+/air/b", keep="a>14"))
    assert [own.keep for own in options] == ["a>14", None]


def test_files_of_each_variable_must_cover_the_same_times(tmp_path):
    files = FORMS["files for each variable"](tmp_path)
    with refused(r"a and b are on different time axes, \(time: 5\) and \(time: 2\)"):
        opened(*files[:2], variable="a+b")
    with refused("c.nc: variable=a names nothing"):
        opened(*files, saved(GRID, tmp_path, "c.nc"), variable="a+b")


def test_equal_counts_of_values_still_name_their_variables(tmp_path):
    file = written(tmp_path, "time,lat,lon,a,b\n1,1,1,<1,3\n1,2,2,2,<1\n,2,2,,5\n2,1,1,3,4\n2,2,2,4,5\n3,1,1,4,5\n")
    assert [note[:16] for note in notes_of(load_together(opened(file, variable="a+b")))] == [
        "1 rows, from lin",
        "a: 1 values such",
        "b: 1 values such",
    ]


def test_a_variable_with_a_name_like_a_time_or_a_station(tmp_path):
    frame = ROWS.assign(day=ROWS.b.round(), site_index=np.arange(100) % 20)
    sources = opened(table(frame, tmp_path), variable="a+day+site_index")
    assert all(set(source.data.coords) == {"time", "lat", "lon"} for source in sources)


def test_a_level_is_chosen_for_the_variables_that_have_levels(tmp_path):
    deep = xr.concat([PAIR.a + 1, PAIR.a], "depth").assign_coords(depth=[0, 10])
    a, b = load_together(opened(saved(PAIR.assign(a=deep), tmp_path), variable="a+b", select="depth:10"))
    np.testing.assert_allclose(a.values, on_steps(PAIR.a))
    np.testing.assert_allclose(b.values, on_steps(PAIR.b))


def test_each_variable_has_its_own_instruments_and_circle(tmp_path):
    file = written(tmp_path, "lat,lon,a,wind_direction,kind\n1,1,1,,A\n1,1,2,350,B\n2,2,3,20,C\n")
    a, wind = load_together(opened(file, variable="a+wind_direction", sensor="kind:A", angle=None))
    assert (a.instruments, a.circle) == (("kind", ("A", "B", "C"), "A"), None)
    assert (wind.instruments, wind.circle) == (("kind", ("B", "C"), None), (360, 0))
    assert sum(note.startswith("wind_direction was never measured by A") for note in wind.notes) == 1
    with refused("The instrument D is not in the data.*A, B, C"):
        opened(file, variable="wind_direction+a", sensor="kind:D")


MANY = [f"v{number}" for number in range(MOST_VARIABLES + 1)]
ODD = PAIR.assign({name: PAIR.b for name in ("a_at", *MANY)}).assign(empty=PAIR.a * np.nan)


@pytest.mark.parametrize("form", ["table", "grid"])
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"variable": "a+b+A"}, "The variable a is given twice"),
        ({"variable": "a_at+a"}, "outputs of a_at and a would collide, as both have one called a_at_mean"),
        ({"variable": "+".join(MANY)}, f"13 variables, and one model takes at most {MOST_VARIABLES}"),
        ({"variable": "a+empty"}, "empty is missing everywhere"),
        ({"variable": "a+c"}, "variable=c names nothing in the data"),
        ({"variable": "a+b+"}, "plus sign with no name"),
        ({"variable": "a+b", "covariates": "b"}, "b is the variable to model.*covariates="),
        ({"variable": "a+b", "exposure": "b+none"}, "b is the variable to model.*exposure="),
    ],
)
def test_mistakes_get_one_line(keys, message, form, tmp_path):
    file = saved(ODD, tmp_path) if form == "grid" else table(ODD.to_dataframe().reset_index(), tmp_path)
    with refused(message):
        load_together(opened(file, **keys))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (PAIR.b.assign_coords(lon=PAIR.lon + 0.05), "a/x and b are on different grids, whose coordinates differ"),
        (PAIR.b[:, 1:], r"different grids, \(lat: 4, lon: 5\) and \(lat: 3, lon: 5\)"),
        (PAIR.b.rename(lon="longitude"), "different grids"),
        (PAIR.b[1:], "a/x and b are on different time axes"),
        (PAIR.b[0].drop_vars("time"), "b has none; give b in covariates="),
        (PAIR.b.rename("a_x"), "outputs of a/x and a_x would collide"),
    ],
)
def test_arrays_that_do_not_go_together(other, message):
    with refused(message):
        arrays_together([Source(PAIR.a.rename("a/x")), Source(other)])
