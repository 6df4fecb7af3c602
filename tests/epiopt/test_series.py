import datetime as dt

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epiopt.models.data.dates import read_date
from epiopt.models.data.series import read_series
from epiopt.models.errors import InputError


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8", **options):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return read_series(tmp_path / "table.csv", "date", ["cases"], **options)

    return run


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "date,cases\n2021-03-12,7.5\n2021-03-13,1200\n2021-03-15,\n",
        "Fälle nach Datum\r\n\r\n Date ;CASES\r\n13.03.2021;1.200\r\n12.03.2021;7,5\r\n;\r\n15.03.2021;n/a\r\n",
        'cases,date\n7.5,3/12/2021\n"1,200",3/13/2021\nNA,3/15/2021\n',
        "date\tcases\n2021-03-12T18:00:00+01:00\t7.5\n2021-03-13 17:00\t1 200\n2021-03-15T23:30Z\t-\n",
        'date,cases\n12 Mar 2021,7.5\n"Saturday, March 13th, 2021",1200\n15-März-21,\nTotal,1207.5\nSource: us\n',
        "date,cases\n2021-W10-5,7.5\n2021-W10,\n2021-W10-6,1200\n2021-W10-6,1200\n".replace("W10,", "W11-1,"),
        "date,cases\n20210312,7.5\n20210313,1200\n20210315,\n",
        "date,cases\n44267,7.5\n44268,1200\n44270,\n",
    ],
)
def test_a_table_reads_alike_however_it_was_saved(read, text, encoding):
    frame = read(text, encoding)
    assert frame.index.tolist() == [0, 1, 3] and frame.attrs["origin"] == "2021-03-12"
    np.testing.assert_array_equal(frame["cases"], [7.5, 1200, np.nan])
    assert "1 gap" in " ".join(frame.attrs["warnings"])


@given(st.dates(dt.date(1900, 1, 1), dt.date(2100, 1, 1)))
def test_a_date_reads_back(day):
    for form in ("%Y-%m-%d", "%d/%m/%Y", "%d %B %Y", "%b %d, %Y", "%G-W%V-%u", "%Y/%m/%d %H:%M"):
        assert read_date(day.strftime(form))["day-first"].date() == day
    assert read_date(day.strftime("%m/%d/%Y"))["month-first"].date() == day


def test_a_workbook_in_long_format_with_a_window(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Data")
    for row in [["date", "age", "cases"], *([dt.date(2021, 1, d), a, d * a] for d in range(1, 9) for a in (5, 10))]:
        sheet.append(row)
    book.save(path := tmp_path / "book.xlsx")
    options = {"where": {"age": 10}, "origin": dt.date(2021, 1, 1), "since": "2021-01-03", "until": "2021-01-05"}
    assert read_series(path, "date", ["cases"], **options)["cases"].to_dict() == {2: 30, 3: 40, 4: 50}
    with pytest.raises(InputError, match=r"data\.sheet"):
        read_series(path, "date", ["cases"], sheet="Sheet", **options)


def test_several_times_a_day_keep_their_hours(read):
    text = "date,cases\n2021-03-12 6:00 AM,1\n2021-03-12 6:00 PM,2\n2021-03-13 12:00 PM,3\n2021-03-14 1:00 AM,4\n"
    assert read(text, origin="2021-03-12", until="2021-03-13").index.tolist() == [0.25, 0.75, 1.5]


def test_the_user_settles_what_is_ambiguous(read):
    text = "date;cases\n01/02/2021;987\n01/03/2021;1.234\n"
    assert read(text, dates="day-first", decimal=",")["cases"].to_dict() == {0: 987, 28: 1234}
    assert read(text, dates="month-first", decimal=".")["cases"].to_dict() == {0: 987, 1: 1.234}


def test_nothing_is_left_out_silently(read):
    frame = read("date,cases\n1,5\n2,6\nprovisional:\n3,7\n3,7\nTotal,18\n", origin=2)
    assert frame["cases"].to_dict() == {0: 6, 1: 7}
    for words in ("'provisional:'", "'Total'", "before the origin", "repeats another"):
        assert words in " ".join(frame.attrs["warnings"])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("date,case,deaths\n1,2,3\n", {}, "unknown column 'cases'.*Known: date, case, deaths"),
        ("date,cases\n1,2\n2,<5\n", {}, "line 3, column 'cases'.*'<5'"),
        ("date,cases\n2021-02-28,2\n2021-02-30,5\n", {}, "line 3, column 'date'"),
        ("date,cases\n2021-02-28,2\n,5\n", {}, "line 3.*an empty cell"),
        ("date,cases\n01/02/2021,2\n02/02/2021,5\n", {}, "day or the month first"),
        ("date,cases\n13/02/2021,2\n02/14/2021,5\n", {}, "line 3.*not day-first"),
        ("date\tcases\n1\t987\n2\t1.234\n", {}, "could be in thousands"),
        ("date,cases\n1,987\n2,1,234\n", {}, "line 3: more cells"),
        ("date,cases,cases\n1,2,3\n", {}, "2 columns have this name"),
        ("date,age,cases\n1,old,2\n1,young,3\n", {}, "lines 2 and 3.*age = 'old'"),
        ("date,age,cases\n1,old,2\n", {"where": {"age": "elderly"}}, "Known: old"),
        ("date,cases\n2021-02-28,2\n", {"since": "2022-01-01"}, "runs from 2021-02-28"),
        ("date,cases\n1,2\n", {"origin": dt.date(2021, 1, 1)}, "holds numbers"),
    ],
)
def test_a_fault_is_refused_with_its_place(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)
