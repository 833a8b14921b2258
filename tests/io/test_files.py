import gzip
import io
import pickle

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from linocs_ssm import read
from linocs_ssm.data import memory
from linocs_ssm.io import arrays

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["Lynx µ", "Hare", "Fox"]
VALUES = np.array(
    [[4.5, 1030.25, -1], [6.125, 47.5, 2], [9.75, 70.5, 0.5], [3.25, 7.5, 7], [8.5, 2.25, 3], [1, 9, 4]]
)
HEADER, *ROWS = [",".join(NAMES), *(",".join(f"{value:g}" for value in row) for row in VALUES)]


def lines(*parts):
    return "\n".join(parts) + "\n"


def with_column(name, cells):
    return lines(f"{name},{HEADER}", *(f"{cell},{row}" for cell, row in zip(cells, ROWS, strict=True)))


CLEAN = lines(HEADER, *ROWS)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace("Lynx µ", '"Lynx µ"').replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "thousands points": CLEAN.replace(",", ";").replace(".", ",").replace("1030", "1.030"),
    "thousands commas": CLEAN.replace("1030.25", '"1,030.25"'),
    "thousands spaces": CLEAN.replace(",", ";").replace(".", ",").replace("1030", "1 030"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Pelts\n" + CLEAN,
    "title with commas": "Pelts, by year, in thousands\n\n" + CLEAN,
    "padded title": "Pelts,,\n,,\n" + CLEAN,
    "export details": "Rate,100\nGain,2\n" + CLEAN,
    "padded export details": "Rate,100,\nGain,2,\n" + CLEAN,
    "comments": '# made by "hand\n# 1,2,3\n' + CLEAN + "# end\n",
    "header in a comment": "# " + CLEAN,
    "units": lines(HEADER, "mV,kg,(1/s)", *ROWS),
    "no units": lines(HEADER, "-,-,-", *ROWS),
    "groups": "Cats,Others,Others\n" + CLEAN,
    "blank lines": lines("", HEADER, "", *ROWS[:2], "  ", *ROWS[2:], ",,", ""),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the body": lines(HEADER, *(row + "," for row in ROWS)),
    "trailing separator in the header": lines(HEADER + ",", *ROWS),
    "quoted and padded names": lines('"Lynx µ", " Hare" , Fox ', *ROWS),
    "line break in a name": CLEAN.replace("Lynx µ", '"Lynx\nµ"'),
    "row numbers from R": lines(HEADER, *(f'"{n}",{row}' for n, row in enumerate(ROWS, 1))),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_the_same_however_it_was_saved(saved, form):
    X = read(saved(FORMS[form])).X
    assert list(X) == NAMES
    np.testing.assert_array_equal(X, VALUES)


@given(
    seed=st.integers(0, 99),
    width=st.integers(1, 5),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]),
    header=st.booleans(),
    index=st.booleans(),
)
def test_what_pandas_writes_is_read_back(tmp_path_factory, seed, width, marks, header, index):
    values = np.random.default_rng(seed).normal(size=(30, width)) * 10.0 ** (seed % 12 - 6)
    path, frame = tmp_path_factory.mktemp("pandas") / "x.csv", pd.DataFrame(values).add_prefix("c")
    frame.to_csv(path, sep=marks[0], decimal=marks[1], header=header, index=index)
    decimal = marks[1] if width == 1 and not index else "auto"  # 1,5 alone may be two columns
    np.testing.assert_array_equal(read(path, decimal=decimal).X, values)


@pytest.mark.parametrize("header", ["", "0,1,2\n"])
def test_columns_without_names_are_numbered_and_no_row_is_lost(saved, header):
    recording = read(saved(header + lines(*ROWS)))
    np.testing.assert_array_equal(recording.X, VALUES)
    assert list(recording.X) == ["0", "1", "2"]
    assert "header" in recording.notes[0]


def test_a_header_of_numbers_can_be_named_by_its_line(saved):
    assert list(read(saved(lines("450,500,550", *ROWS)), header=1).X) == ["450", "500", "550"]
    assert len(read(saved(lines("0,1,2", *ROWS)), header=None).X) == len(ROWS) + 1


@pytest.mark.parametrize(
    ("name", "cells", "dt"),
    [
        ("time", [0, 0.5, 1, 1.5, 2, 2.5], 0.5),
        ("Time (ms)", range(0, 60, 10), 10),
        ("Year", range(1900, 1906), 1),
        ("", range(6), 1),
        ("Year,Month", ["2022,11", "2022,12", *(f"2023,{n}" for n in range(1, 5))], 31 * 86400),
        ("Date,Time", [f"2024-01-0{day},{hour}:00" for day in (1, 2, 3) for hour in (6, 18)], 43200),
        ("obs", range(1, 7), 1),
        ("tiempo", [0.25 * n for n in range(6)], 0.25),
        ("when", [f"2024-02-0{n}" for n in range(1, 7)], 86400),
        ("when", ["30/01/2024", "31/01/2024", *(f"0{n}/02/2024" for n in range(1, 5))], 86400),
        ("when", [f"2023-0{n}" for n in range(1, 7)], 31 * 86400),
        ("at", ["23:59:57", "23:59:58", "23:59:59", "00:00:00", "00:00:01", "00:00:02"], 1),
    ],
)
def test_a_time_column_is_the_axis_and_a_note_says_so(saved, name, cells, dt):
    recording = read(saved(with_column(name, cells)))
    np.testing.assert_array_equal(recording.X, VALUES)
    assert recording.dt == dt
    assert "time axis" in recording.notes[-1]


def test_a_channel_with_a_name_like_time_stays_a_channel(saved):
    assert "T" in read(saved(with_column("T", [20.5, 21, 20, 22, 21, 20]))).X
    assert "time" in read(saved(with_column("time", range(6))), time=None).X


def test_spaces_between_three_digits_part_columns(saved):
    assert read(saved("120 340 560\n980 210 430\n150 770 610\n")).X.shape == (3, 3)


def test_a_long_gap_at_the_start_is_no_title(saved):
    X = read(saved(lines(HEADER, *["NA,NA,NA"] * 500, *ROWS, "NA,NA,NA"))).X
    assert (list(X), len(X)) == (NAMES, 507)


def test_a_first_channel_that_only_rises_is_pointed_out(saved):
    assert "only rises" in read(saved(with_column("clock", [0, 1, 2, 5, 6, 9]))).notes[0]


def test_uneven_steps_get_a_warning(saved):
    with pytest.warns(UserWarning, match="uneven: 2 of 8 are left out"):
        read(saved(with_column("time", [0, 1, 2, 5, 6, 7])))


def test_a_table_with_the_newest_row_first_is_turned_round(saved):
    np.testing.assert_array_equal(read(saved(with_column("year", range(2005, 1999, -1)))).X, VALUES[::-1])


def test_a_trial_column_cuts_the_table(saved):
    first, second = read(saved(with_column("trial", "bbaaaa"))).X
    np.testing.assert_array_equal(first, VALUES[:2])
    np.testing.assert_array_equal(second, VALUES[2:])


@pytest.mark.parametrize("gap", ["", "NA", "NaN", "#N/A", "n/a"])
@pytest.mark.parametrize("row", [0, 3])
def test_marks_of_missing_values_become_nan(saved, gap, row):
    expected = VALUES.copy()
    expected[row, 0] = np.nan
    np.testing.assert_array_equal(read(saved(CLEAN.replace(f"{VALUES[row, 0]}", gap))).X, expected)


def test_a_row_of_empty_cells_is_a_missing_step_unless_the_time_column_says_otherwise(saved):
    with pytest.warns(UserWarning, match="line 4"):
        X = read(saved(lines(HEADER, *ROWS[:2], ",,", *ROWS[2:]))).X
    np.testing.assert_array_equal(X, np.insert(VALUES, 2, np.nan, 0))
    np.testing.assert_array_equal(
        read(saved(with_column("t", range(6)).replace("\n2,", "\n,,,\n2,"))).X, VALUES
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("70.5", "about 70"), r"line 4, column 'Hare': 'about 70' is not a number"),
        (CLEAN.replace("4.5", "oops"), r"line 2, column 'Lynx µ': 'oops'"),
        (CLEAN.replace("70.5", "13_29"), r"line 4.*13_29"),
        (CLEAN.replace("70.5", "inf"), r"line 4.*infinity"),
        (CLEAN.replace("70.5", '"70,5"'), r"line 4.*70,5"),
        (CLEAN[:-3], r"line 7 has 2 cells"),
        (CLEAN.replace("70.5", "70,5"), r"line 4 has 4 cells"),
        (CLEAN + CLEAN, r"line 8.*is not a number"),
        (lines("a,b", *ROWS), r"line 1 has 2 cells"),
        ("x\n1,5\n2,25\n0,5\n", r"decimal"),
        ("a;b\n1,234;5\n2,500;3\n1,000;4\n", r"decimals or thousands"),
        (lines(HEADER, '"' + ROWS[0], *ROWS * 3), r"line 2.*quotation"),
        (with_column("time", [0, 1, "", 3, 4, 5]), r"line 4.*not a time"),
        ("a;b\n1.234;5\n987;3\n2.345;4\n", r"decimals or thousands"),
        (with_column("time", [0, 0, 0, 1, 1, 1]), r"repeat the time"),
        (lines("a,2,c", "oops,1,2", *ROWS), r"line 2.*'oops'"),
        (with_column("dose", ["<0.1"] * 5 + [2]), r"line 2, column 'dose': '<0.1' is not a number"),
        (with_column("time", [0.3, 0.9, 0.41, 0.77, 0.32, 0.5]), r"backwards and forwards"),
        (HEADER, "no rows of numbers"),
        ("", "no rows of numbers"),
        (bytes(range(256)), "not text"),
    ],
)
def test_a_fault_is_named_with_its_place(saved, content, message):
    with pytest.raises(ValueError, match=message) as refusal:
        read(saved(content))
    assert "table.csv" in str(refusal.value)


def test_the_order_of_axes_is_not_ignored_for_a_table(saved):
    with pytest.raises(ValueError, match="transpose=True"):
        read(saved(CLEAN), axes="channel,time")


def test_a_name_like_the_first_bytes_of_parquet_is_a_name(saved):
    assert "PAR1" in read(saved(CLEAN.replace("Lynx µ", "PAR1"), "light.dat")).X


def test_names_stay_text_and_distinct(saved):
    content = '=A1,$x$,<b>,"a,b",µV,µV,NA\n1,5,3,2,5,6,1\n7,3,2,5,4,1,0\n2,8,1,1,7,5,2\n'
    assert list(read(saved(content)).X) == ["=A1", "$x$", "<b>", "a,b", "µV", "µV (2)", "NA"]


def test_columns_can_be_chosen_left_out_and_made_inputs(saved):
    path = saved(with_column("label", ["rest"] * 6))
    recording = read(path, exclude="label", inputs="Hare")
    assert list(recording.X) == ["Lynx µ", "Fox"]
    np.testing.assert_array_equal(recording.inputs, VALUES[:, [1]])
    np.testing.assert_array_equal(read(path, channels=["Fox", "Hare"]).X, VALUES[:, [2, 1]])
    with pytest.raises(ValueError, match=r"no column 'Wolf'.*Hare"):
        read(path, channels="Wolf")


def test_files_are_matched_by_column_name(saved):
    turned = pd.DataFrame(VALUES, columns=NAMES).iloc[:, ::-1].to_csv(index=False)
    np.testing.assert_array_equal(read([saved(CLEAN), saved(turned, "b.csv")]).X, [VALUES, VALUES])
    with pytest.raises(ValueError, match=r"c\.csv has other channels.*lacks Fox and adds Wolf"):
        read([saved(CLEAN), saved(CLEAN.replace("Fox", "Wolf"), "c.csv")])


def test_files_with_different_time_steps_get_a_warning(saved):
    paths = [saved(with_column("time", range(0, 6 * dt, dt)), f"{dt}.csv") for dt in (1, 2)]
    with pytest.warns(UserWarning, match=r"1 in .*1\.csv and 2 in"):
        read(paths)


def test_other_code_pages_and_gzip_are_read(saved):
    assert "狐" in read(saved(CLEAN.replace("Fox", "狐").replace("µ", "").encode("sjis")), encoding="sjis").X
    np.testing.assert_array_equal(read(saved(gzip.compress(CLEAN.encode()), "t.csv.gz")).X, VALUES)


def write_hdf5(path, matlab=False):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["traces"] = VALUES.T if matlab else VALUES
        if matlab:
            file["traces"].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file" * matlab)


WRITERS = {
    "x.npy": lambda path: np.save(path, VALUES),
    "fields.npy": lambda path: np.save(path, pd.DataFrame(VALUES).to_records(index=False)),
    "x.npz": lambda path: np.savez(path, traces=VALUES, rate=10.0),
    "x.mat": lambda path: savemat(path, {"session": {"traces": VALUES, "rate": 10.0}}),
    "new.mat": lambda path: write_hdf5(path, matlab=True),
    "x.h5": write_hdf5,
    "x.xlsx": lambda path: pd.DataFrame(VALUES, pd.date_range("2024", periods=6), NAMES).to_excel(
        path, startrow=2
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_is_read_and_refused_when_cut_short(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    np.testing.assert_array_equal(read(path).X, VALUES)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match=name):
        read(path)


def test_several_arrays_or_sheets_are_listed(tmp_path):
    np.savez(tmp_path / "x.npz", raw=VALUES, clean=2 * VALUES, channels=NAMES)
    with pd.ExcelWriter(tmp_path / "x.xlsx") as book:
        for name, scale in (("raw", 1), ("clean", 2)):
            pd.DataFrame(scale * VALUES, columns=NAMES).to_excel(book, sheet_name=name, index=False)
        pd.Series(["Remarks hold no numbers"]).to_excel(book, sheet_name="notes", index=False, header=False)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"'raw'.*'clean'[^']*variable="):
            read(path)
        assert read(path, variable="clean").X.equals(pd.DataFrame(2 * VALUES, columns=NAMES))


def test_a_cell_array_holds_trials_and_may_be_transposed(tmp_path):
    savemat(tmp_path / "x.mat", {"runs": np.array([VALUES.T, VALUES[:4].T, None], object)[:2]})
    whole, part = read(tmp_path / "x.mat", transpose=True).X
    np.testing.assert_array_equal(whole, VALUES)
    np.testing.assert_array_equal(part, VALUES[:4])


def test_a_formula_that_was_never_calculated_is_no_missing_value(tmp_path):
    book = openpyxl.Workbook()
    for row in (["a", "b"], [1, 5], [4, "=A2*2"], [2, 3]):
        book.active.append(row)
    book.save(tmp_path / "x.xlsx")
    with pytest.raises(ValueError, match=r"line 3, column 'b': '=A2\*2'"):
        read(tmp_path / "x.xlsx")


@pytest.mark.parametrize("write", [np.save, np.savez])
def test_pickled_arrays_are_never_opened(saved, monkeypatch, write):
    content = io.BytesIO()
    write(content, np.array([{}, {}]))
    monkeypatch.setattr(pickle, "load", pytest.fail)
    with pytest.raises(ValueError, match=r"x\.np"):
        read(saved(content.getvalue(), "x.npy" if write is np.save else "x.npz"))


def test_a_big_npy_file_stays_on_the_disk(tmp_path, monkeypatch):
    np.save(tmp_path / "x.npy", VALUES)
    monkeypatch.setattr(arrays, "MAPPED_FROM", 100)
    X = read(tmp_path / "x.npy").X
    assert isinstance(X, np.memmap)
    np.testing.assert_array_equal(X, VALUES)


def test_a_file_too_big_for_memory_is_refused(saved, monkeypatch):
    monkeypatch.setattr(memory, "_memory", lambda: 100)
    with pytest.raises(ValueError, match=r"GB of memory.*\.npy"):
        read(saved(CLEAN))


def test_the_motion_capture_matlab_file_equals_its_tables(recordings):
    folder = recordings / "mocap6"
    trials = read(folder / "mocap6.mat", variable="DataBySeq.X").X
    for trial, path in zip(trials, sorted(folder.glob("seq_*.csv")), strict=True):
        pd.testing.assert_frame_equal(trial, pd.read_csv(path), rtol=1e-6)
