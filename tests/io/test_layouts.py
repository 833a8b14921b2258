"""Tables that are not simply a column a channel."""

import gzip
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from linocs_ssm import read
from linocs_ssm.data.trials import as_trials

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*3 stretches are taken for trials")

NAMES = ["north", "NA", "south"]
VALUES = np.random.default_rng(0).normal(size=(60, 3)).round(4)
DAYS = pd.date_range("2015-12-10", periods=60, name="date")
FRAME = pd.DataFrame(VALUES, DAYS, NAMES)
PLAIN = FRAME.reset_index(drop=True)
LONG = FRAME.melt(ignore_index=False, var_name="station").reset_index()


@pytest.fixture
def reading(tmp_path):
    def run(text, **options):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return read(tmp_path / "table.csv", **options)

    return run


def beside(**columns):
    return pd.concat([pd.DataFrame(columns), PLAIN], axis=1).to_csv(index=False)


def with_row(cells):
    return ",".join(map(str, cells)) + "\n"


TURNED = PLAIN.set_axis(range(1960, 2020)).T
LAYOUTS = {
    "remarks": (FRAME.assign(remark=["", 'door, "open"\nagain', ""] * 20).to_csv(), "text: 'remark'"),
    "totals": (PLAIN.to_csv(index=False) + with_row(VALUES.sum(0).round(3)), "line 62 is the sum"),
    "labelled totals": (FRAME.to_csv() + "\nTotal,1,2,3\nMean,0,0,0\n", "line 63 says 'Total'"),
    "remarks that few rows have": (
        PLAIN.to_csv(index=False).replace("south", "south,note").replace("7\n", "7,oh\n"),
        "text: 'note'",
    ),
    "a logger's header": (
        "TOA5,hut\n" + FRAME.to_csv().replace("south\n", "south\nTS,degC,pct,mm\n,Avg,Avg,Tot\n"),
        "units",
    ),
    "year to minute": (
        beside(YYYY=2015, MM=1, DD=2, hh=np.arange(60) // 6, mm=np.arange(60) % 6 * 10),
        "time axis",
    ),
    "long with latitudes": (
        LONG.assign(lat=np.repeat([1.5, 2.5, 3.5], 60)).to_csv(index=False),
        "not a time: 'lat'",
    ),
    "dates across, with more columns": (
        pd.concat([FRAME.T, FRAME.T.sum().to_frame("Total").T])
        .assign(lat=1.5)
        .set_index("lat", append=True)
        .assign(Sum=0)
        .to_csv(),
        "left out: lat, Sum",
    ),
    "footnote": (FRAME.to_csv() + "\nSource: a survey\n", "footnote: line 63"),
    "long": (LONG.to_csv(index=False), "long"),
    "long by date, with row numbers": (LONG.sort_values("date", kind="stable").to_csv(), "long"),
    "long with a unit": (LONG.assign(unit="mm", t=[*range(60)] * 3).drop(columns="date").to_csv(), "long"),
    "years across": (TURNED.rename_axis("Region").to_csv(), "turned round"),
    "years across, newest first": (TURNED.iloc[:, ::-1].to_csv(), "turned round"),
    "years across, with a title and codes": (
        "Source,Bank\n\n"
        + TURNED.assign(code=[*"xxy"], what="GDP").set_index(["code", "what"], append=True).to_csv(),
        "turned round",
    ),
    "years across, names last": (TURNED.reset_index().iloc[:, ::-1].to_csv(index=False), "turned round"),
    "long with a padded name": (LONG.to_csv(index=False).replace("north", "north ", 1), "long"),
    "dates across": (FRAME.T.to_csv(sep=";", decimal=","), "turned round"),
    "compact dates": (beside(obs=DAYS.strftime("%Y%m%d")), "time axis"),
    "quarters": (beside(q=pd.period_range("1970Q1", periods=60, freq="Q")), "time axis"),
    "year and quarter": (beside(year=np.arange(60) // 4 + 1970, quarter=np.arange(60) % 4 + 1), "time axis"),
    "year and day of year": (beside(YEAR=DAYS.year, DOY=DAYS.day_of_year), "time axis"),
    "year and week": (
        beside(
            **pd.date_range("2020-09", periods=60, freq="W").isocalendar()[["year", "week"]].to_dict("list")
        ),
        "time axis",
    ),
    "named months": (
        beside(
            Year=np.arange(60) // 12 + 1990,
            Month=["Jan", "Feb", "March", "Apr", "May", "June", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"] * 5,
        ),
        "time axis",
    ),
    "trading days": (beside(Date=pd.bdate_range("2024", periods=61).delete(20)), "working day"),
    "bookkeeping": (beside(frame=range(60), id=np.arange(60) * 7 % 61, RecNo=range(9, 69)), "ids: 'id'"),
    "a counter that wraps": (beside(packet=np.arange(60) % 16), "ids: 'packet'"),
    "a date and an hour": (beside(dteday=DAYS[np.arange(60) // 24], hr=np.arange(60) % 24), "Nor is 'hr'"),
    "a date and 1830": (
        beside(Date=DAYS[np.arange(60) // 24], Time=np.arange(60) % 24 * 100),
        "Nor is 'Time'",
    ),
    "the day of a session": (beside(date=["2020-01-01"] * 60), "text: 'date'"),
    "remarks that are numbers and dates": (
        beside(notes=["", "12", "", "", "2020-01-01"] * 12),
        "text: 'notes'",
    ),
    "a total named among remarks": (
        PLAIN.assign(why="x y").to_csv(index=False) + "1,2,3,Sum\n",
        "says 'Sum'",
    ),
    "a row in a comment": (FRAME.to_csv().replace("2016-01-01", "# 1,2,3,4\n2016-01-01"), "comment: line 24"),
    "hours across": (PLAIN.set_axis([f"{2 * n}h" for n in range(60)]).T.to_csv(), "turned round"),
    "one subject": (beside(subject=[3] * 60), "ids: 'subject'"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_the_plain_table_and_a_note(reading, layout):
    text, note = LAYOUTS[layout]
    recording = reading(text)
    assert list(recording.X) == NAMES
    np.testing.assert_array_equal(as_trials(recording.X).arrays[0], VALUES)
    assert note in " ".join(recording.notes)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("index", [True, False])
def test_any_table_can_be_transposed(reading, header, index):
    X = reading(PLAIN.T.to_csv(header=header, index=index), transpose=True).X
    np.testing.assert_array_equal(X, VALUES)
    assert list(X) == (NAMES if index else [*"012"]) or header


@pytest.mark.parametrize("mark", [".", "#DIV/0!", "#VALUE!", "-"])
def test_an_odd_mark_is_missing_with_a_note(reading, mark):
    gappy = FRAME.mask(FRAME > 1.5)
    recording = reading(gappy.to_csv(na_rep=mark))
    np.testing.assert_array_equal(recording.X, gappy)
    assert f"{mark!r} counts as missing" in " ".join(recording.notes)


@pytest.mark.parametrize("mark", [-9999, "-999.9", "n.m.", 9.97e36])
def test_further_marks_can_be_named(reading, mark):
    gappy = FRAME.mask(FRAME > 1.5)
    np.testing.assert_array_equal(reading(gappy.to_csv(na_rep=str(mark)), missing=mark).X, gappy)


def test_a_column_of_text_is_refused_if_it_is_asked_for(reading):
    with pytest.raises(ValueError, match="column 'label': the column holds text"):
        reading(beside(label=["rest"] * 60), channels=["label", "north"])


def test_a_file_and_a_dataframe_agree_on_left_out_dates(reading):
    kept = FRAME.drop(DAYS[[5, 6, 30]])[::-1]
    with pytest.warns(UserWarning, match="3 of 60 are left out"):
        X = reading(kept.to_csv()).X
    np.testing.assert_array_equal(as_trials(X).arrays[0], kept[::-1].asfreq("D"))


def test_a_long_table_may_lack_rows_and_have_inputs_trials_and_several_values(reading):
    recording = reading(LONG.drop(7).to_csv(index=False), inputs="south", exclude="NA")
    np.testing.assert_array_equal(recording.X, FRAME[["north"]].drop(DAYS[7]).asfreq("D"))
    np.testing.assert_array_equal(recording.inputs, FRAME[["south"]])
    both = LONG.assign(twice=2 * LONG.value).to_csv(index=False)
    np.testing.assert_array_equal(reading(both).X["south_twice"], 2 * FRAME.south)
    assert [list(trial) for trial in reading(both, trials="station").X] == [["value", "twice"]] * 3
    runs = pd.concat([LONG.assign(trial=n, value=n * LONG.value) for n in (1, 2)])
    np.testing.assert_array_equal(reading(runs.to_csv(index=False)).X, [VALUES, 2 * VALUES])
    with pytest.raises(ValueError, match=r"line 182.*'north' has a second row"):
        reading(pd.concat([LONG, LONG[:1]]).to_csv(index=False))


@pytest.mark.parametrize("timed", [True, False])
def test_runs_and_subjects_are_trials(reading, timed):
    time = {"t": [*range(20)] * 3} if timed else {}
    np.testing.assert_array_equal(
        reading(beside(run=np.arange(60) // 20, **time)).X, VALUES.reshape(3, 20, 3)
    )


def test_a_long_table_of_numbered_cells_has_them_as_channels(reading):
    table = pd.DataFrame({"frame": [*range(60)] * 3, "cell": np.repeat([1, 2, 3], 60), "dff": LONG.value})
    np.testing.assert_array_equal(reading(table.to_csv(index=False)).X[["1", "2", "3"]], VALUES)


def test_a_long_table_whose_channels_share_no_times_is_refused(reading):
    late = LONG.assign(date=LONG.date + pd.to_timedelta(np.repeat([0, 1, 2], 60), "s"))
    with pytest.raises(ValueError, match="named in column 'station', but their rows share no times"):
        reading(late.to_csv(index=False))


def test_a_misspelt_name_in_a_long_table_gets_a_warning(reading):
    with pytest.warns(UserWarning, match="may be misspelt: 'North'"):
        reading(LONG.to_csv(index=False).replace("north", "North", 1))


def test_channels_with_names_like_the_parts_of_a_date_stay_channels(reading):
    table = (FRAME * 2).abs().round().set_axis(["min", "mm", "SS"], axis=1)
    assert list(reading(table.to_csv()).X) == list(as_trials(table.reset_index()).names) == list(table)


def test_names_that_begin_like_months_are_no_dates(reading):
    names = ["marker01", "marker02", "marker03", "marker04"]
    assert list(reading(pd.DataFrame(VALUES.reshape(-1, 4), columns=names).to_csv(index=False)).X) == names


@pytest.mark.parametrize(
    "text",
    [
        beside(Time=[*range(0, 1000, 50)] * 3),
        PLAIN.assign(t=[*range(20)] * 3).to_csv(),
        beside(time=[*range(20)] * 3, condition=np.repeat(["rest", "task", "drug"], 20)),
        beside(trial=np.where(np.arange(60) % 20, "", np.arange(60).astype(str))),
        beside(subject=np.repeat([1, 1, 2], 20), run=np.repeat([1, 2, 1], 20)),
        PLAIN.set_axis(pd.MultiIndex.from_product([range(3), range(20)])).to_csv(),
    ],
    ids=["time alone", "with row numbers", "conditions", "merged cells", "runs of subjects", "two levels"],
)
def test_trials_are_found_however_they_are_marked(reading, text):
    np.testing.assert_array_equal(reading(text).X, VALUES.reshape(3, 20, 3))


@pytest.mark.parametrize("level", [["x", "y"], [1, 2]])
@pytest.mark.parametrize("name", ["table.csv", "table.xlsx", "table.h5", "table.parquet"])
def test_several_header_rows_are_joined(tmp_path, name, level):
    columns = pd.MultiIndex.from_product([["net"], ["paw", "nose"], level])
    frame, path = pd.DataFrame(np.hstack([VALUES, -VALUES])[:, :4], DAYS, columns), tmp_path / name
    writers = {".csv": frame.to_csv, ".xlsx": frame.to_excel, ".parquet": frame.to_parquet}
    writers.get(path.suffix, lambda path: frame.to_hdf(path, key="tracks"))(path)
    X = read(path).X
    assert list(X) == [f"{part}_{axis}" for part in ("paw", "nose") for axis in level]
    np.testing.assert_array_equal(X, frame)


def test_deeplabcut_tracks_are_coordinates_without_likelihoods(recordings):
    path = recordings / "mouse_pose/pose.csv"
    recording, tracks = read(path), pd.read_csv(path, header=[0, 1, 2], index_col=0)
    assert list(recording.X)[:3] == ["snout_x", "snout_y", "leftear_x"]
    np.testing.assert_allclose(recording.X, tracks.drop(columns="likelihood", level=2))
    assert "likelihoods: 'snout_likelihood'" in recording.notes[-1]


NAME_PARTS = ["", *"=$<"], "bµé", ["", *'a ,;"|'], ["", *'c,;"|'], "k>"


@settings(max_examples=60)
@given(
    seed=st.integers(0, 999),
    names=st.lists(
        st.builds("".join, st.tuples(*map(st.sampled_from, NAME_PARTS))), min_size=2, max_size=5, unique=True
    ),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "A title", "# a, comment"]),
    gap=st.sampled_from(["", "NA", "NaN", "#N/A", "."]),
    quoting=st.sampled_from([0, 1]),
    dates=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%Y%m%d", "%d %b %Y", "%Y-%m-%dT%H:%M:%S"]),
    layout=st.sampled_from(["wide", "newest first", "long", "turned"]),
    ending=st.sampled_from([".csv", ".txt.gz", ".csv.bz2", ".zip"]),
)
def test_any_table_in_any_dialect_reads_back_equal(
    tmp_path_factory, seed, names, marks, encoding, end, title, gap, quoting, dates, layout, ending
):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(30, len(names))) * 10.0 ** rng.integers(-8, 8, len(names))
    values[rng.random(values.shape) < 0.05] = np.nan
    frame = pd.DataFrame(values, DAYS[:30].strftime(dates), names)
    table = {
        "wide": frame,
        "newest first": frame[::-1],
        "long": frame.melt(ignore_index=False),
        "turned": frame.T,
    }[layout]
    text = table.to_csv(sep=marks[0], decimal=marks[1], na_rep=gap, quoting=quoting, lineterminator=end)
    path = tmp_path_factory.mktemp("dialect") / f"x{ending}"
    with pd.io.common.get_handle(path, "wb", compression="infer", is_text=False) as file:
        file.handle.write(((title and title + end) + text).encode(encoding))
    X = read(path).X
    assert (list(X), list(X.index)) == ([" ".join(name.split()) for name in names], list(DAYS[:30]))
    np.testing.assert_array_equal(X, values)


PIECES = [
    *'0123456789,,,;\t\n\n\n\r ".-:#e',
    "1,2\n",
    "time",
    "trial",
    "year",
    "2020-01-0",
    "NA",
    "x",
    "Total",
    "month",
    "run",
    "1970Q1",
    "20150101",
    "10:30",
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=100)
@given(
    content=st.binary(max_size=60)
    | st.lists(st.sampled_from(PIECES), max_size=60).map("".join).map(str.encode),
    start=st.sampled_from(["", "time,a,b\n", FRAME[:5].to_csv()]),
    transpose=st.booleans(),
)
def test_any_bytes_give_a_table_or_an_error_that_names_the_file(tmp_path_factory, content, start, transpose):
    path = tmp_path_factory.getbasetemp() / "bytes.csv"
    path.write_bytes(start.encode() + content)
    try:
        X = read(path, transpose=transpose).X
    except ValueError as error:
        assert str(path) in str(error)
        assert error.__cause__ is None, "a fault of the reader's was taken for one of the file's"
    else:
        assert as_trials(X).n_channels


def test_more_columns_than_can_be_fitted_are_refused_unless_they_are_rows(reading):
    text = "\n".join(",".join(map(str, row)) for row in np.random.default_rng(0).integers(0, 99, (3, 50_000)))
    with pytest.raises(ValueError, match=r"table\.csv \(\d.* kB\) has 50,000 columns, and at most 20,000"):
        reading(text)
    assert reading(text, transpose=True).X.shape == (50_000, 3)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
def test_a_table_that_unpacks_beyond_a_cap_on_memory_is_refused(tmp_path):
    import resource

    (tmp_path / "big.csv.gz").write_bytes(gzip.compress(b"1.5,2.5\n" * 2**20) * 500)
    before = resource.getrlimit(resource.RLIMIT_AS)
    taken = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (taken + 10**9, before[1]))
    try:
        with pytest.raises(
            ValueError, match=r"big.csv.gz \(6.1 MB, which unpacks to [34].\d GB.*here is (0.9|1.0)"
        ):
            read(tmp_path / "big.csv.gz")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
