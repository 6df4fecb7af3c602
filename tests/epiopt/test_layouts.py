"""Tables laid out as agencies publish them. All numbers are made up."""

import datetime as dt

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epiopt
from epiopt import InputError, read_series
from epiopt.models.data.by_group import read_counts, read_matrix
from epiopt.models.data.labels import order_of
from epiopt.models.data.weeks import Weeks

WIDE = """Province/State,Country/Region,Lat,Long,1/30/20,1/31/20,2/1/20
,"Korea, South",35.9,127.8,4,11,12
Alberta,Canada,53.9,-116.6,0,1,2
Ontario,Canada,51.3,-85.3,2,3,5
Bermuda,United Kingdom,32.3,-64.8,0,0,1
,United Kingdom,55.4,-3.4,7,8,9
"""


@pytest.fixture
def file(tmp_path):
    def write(*lines, name="table.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def book(tmp_path):
    def write(**sheets):
        made = openpyxl.Workbook()
        made.remove(made.active)
        for title, rows in sheets.items():
            sheet = made.create_sheet(title)
            for row in rows:
                sheet.append(row)
        made.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def times(file, name, cells, **keys):
    frame = read_series(file(f"{name},n", *(f"{cell},{k}" for k, cell in enumerate(cells))), name, ["n"], **keys)
    return frame.attrs["origin"], frame.index.tolist()


@pytest.mark.parametrize(
    ("name", "cells", "keys", "origin", "days"),
    [
        ("year_week", ["2020-52", "2020-53", "2021-01"], {}, "2020-12-27", [0, 7, 14]),
        ("year_week", ["2021-01", "2021-02", "2021-03"], {"since": "2021-02"}, "2021-01-17", [0, 7]),
        ("epiweek", [201552, 201601, 201602], {"until": 201601}, "2016-01-02", [0, 7]),
        ("t", [201452, 201453, 201501], {}, "2014-12-27", [0, 7, 14]),
        ("t", [202001, 202002], {"dates": "year-week", "weeks": "mmwr"}, "2020-01-04", [0, 7]),
        ("t", [202001, 202002], {"dates": "year-month"}, "2020-01-31", [0, 29]),
        ("t", [202001, 202002], {"origin": 202000}, 202000, [1, 2]),
        ("week", ["2019.52", "2020.01"], {}, "2019-12-29", [0, 7]),
        ("t", ["2019.25", "2020.50"], {"origin": 2019}, 2019, [0.25, 1.5]),
        ("t", [201912, 202001], {}, "2019-12-31", [0, 31]),
        ("t", ["KW 9/2020", "KW 10/2020"], {}, "2020-03-01", [0, 7]),
        ("week", [51, 52, 1, 2], {"year": 2018}, "2018-12-23", [0, 7, 14, 21]),
        ("week", [2, 1, 52], {"year": 2019}, "2018-12-30", [0, 7, 14]),
        ("day", ["30.12", "31.12", "01.01"], {"year": 2020}, "2020-12-30", [0, 1, 2]),
        ("day", ["1-Mar", "28-Feb"], {"year": 2020}, "2020-02-28", [0, 2]),
        ("day", ["3/31", "4/1"], {"year": 2021}, "2021-03-31", [0, 1]),
        ("day", ["28.03", "01.04"], {"dates": "numbers"}, 0, [1.04, 28.03]),
        (
            "date",
            ["2020-02-29", "2020-03-01", "2020-03-31", "2020-04-01"],
            {"since": "March 2020"},
            "2020-03-01",
            [0, 30, 31],
        ),
        ("date", ["2020-03-01", "2020-03-02", "2020-03-08"], {"since": "2020-W10"}, "2020-03-02", [0, 6]),
        ("date", ["2020-11-03", 44168, "13/03/2020"], {}, "2020-03-11", [0, 1, 2]),
        ("date", ["2020-03-11", "2020-03-12", "13/03/2020"], {}, "2020-03-11", [0, 1, 2]),
    ],
)
def test_times_in_one_column(file, name, cells, keys, origin, days):
    assert times(file, name, cells, **keys) == (origin, days)


@pytest.mark.parametrize(
    ("name", "cells", "keys", "words"),
    [
        ("t", [202001, 202002], {}, "data.dates"),
        ("day", ["28.03", "01.04"], {}, "data.year"),
        ("t", ["30.10", "31.10", "1.11"], {}, "data.year"),
        ("day", ["01.04", "02.04"], {"year": 2020}, "day or the month first"),
        ("day", ["28.02", "29.02"], {"year": 2021}, "no 29 February"),
        ("week", [51, 52, 1, 2], {}, "data.year"),
        ("week", [201952, 201953], {}, "2019 has no week 53"),
    ],
)
def test_doubtful_times_name_the_key(file, name, cells, keys, words):
    with pytest.raises(InputError, match=words):
        times(file, name, cells, **keys)


@given(st.dates(dt.date(1950, 1, 1), dt.date(2090, 1, 1)))
def test_both_calendars_give_a_week_to_the_year_of_its_middle_day(day):
    year, week, weekday = day.isocalendar()
    assert Weeks.ISO.end(year, week) == day + dt.timedelta(7 - weekday)
    wednesday = day + dt.timedelta(3 - weekday % 7)
    assert Weeks.MMWR.end(wednesday.year, (wednesday.timetuple().tm_yday + 6) // 7) == wednesday + dt.timedelta(3)


@pytest.mark.parametrize("time", ["WEEK", ["YEAR", "WEEK"], ["week", "year"]])
def test_fluview_with_its_week_53_and_its_gaps(file, time):
    weeks = [(2014, 52, 5), (2014, 53, "X"), (2015, 1, 7)]
    rows = [f"States,{state},{year},{week},X,{n}" for year, week, n in weeks for state in ("Iowa", "Ohio")]
    path = file("VISITS FOR INFLUENZA-LIKE-ILLNESS", "REGION TYPE,REGION,YEAR,WEEK,% WEIGHTED ILI,ILITOTAL", *rows)
    frame = read_series(path, time, ["ILITOTAL"], where={"REGION": "Ohio"}, unit="weeks", since="2014-W52")
    assert frame.attrs["origin"] == "2014-12-27" and frame.index.tolist() == [0, 1, 2]
    np.testing.assert_array_equal(frame["ILITOTAL"], [5, np.nan, 7])


def test_day_month_and_year_in_columns_and_a_running_count_beside_a_year(file):
    path = file("day,month,year,week,n", "1,1,2021,4,9", "31,12,2020,3,8")
    for time in (["day", "month", "year"], "day"):
        assert read_series(path, time, ["n"])["n"].to_dict() == {0: 8, 1: 9}
    assert read_series(path, "week", ["n"])["n"].to_dict() == {3: 8, 4: 9}


def test_cells_that_a_spreadsheet_converted(book):
    weeks = [["year_week", "n"], [dt.datetime(2021, 12, 1), 1], ["2021-13", 2]]
    assert read_series(book(A=weeks), "year_week", ["n"]).index.tolist() == [0, 7]
    days = [["day", "n"], [31.1, 1], [1.11, 2]]
    assert read_series(book(A=days), "day", ["n"], year=2020).index.tolist() == [0, 1]


def test_dates_as_columns(file):
    path, keys = file(WIDE), {"series": "Country/Region"}

    def read(names, **more):
        return read_series(path, None, names, **keys | more).to_dict("list")

    assert read_series(path, "date", ["Korea, South"])["Korea, South"].to_dict() == {0: 4, 1: 11, 2: 12}
    assert read(["Canada"], add_rows=True) == {"Canada": [2, 4, 7]}
    assert read(["United Kingdom"], where={"Province/State": ""}) == {"United Kingdom": [7, 8, 9]}
    both = read(["Canada", "Korea, South"], where={"Province/State": "Ontario"})
    assert both == {"Canada": [2, 3, 5], "Korea, South": [4, 11, 12]}
    with pytest.raises(InputError, match=r"2 rows.*Province/State = 'Alberta'"):
        read(["Canada"])
    with pytest.raises(InputError, match="Did you mean 'Canada'"):
        read(["Kanada"])


def test_rows_are_added_only_where_none_has_a_gap(file):
    path = file("t,age,n", "1,a,2", "1,b,3", "1,b,3", "2,a,", "2,b,4")
    np.testing.assert_array_equal(read_series(path, "t", ["n"], add_rows=True)["n"], [5, np.nan])


@pytest.mark.parametrize("notes", [('"late', ""), ('"late', '"again'), ('"late', 'pipe of 5"'), ('"a,\nb, c"', "")])
def test_a_quote_swallows_no_rows(file, notes):
    path = file("t,n,note", "1,5,", f"2,6,{notes[0]}", "3,7,", f"4,8,{notes[1]}", "5,9,")
    assert read_series(path, "t", ["n"])["n"].tolist() == [5, 6, 7, 8, 9]


def test_a_stray_quote_that_would_shift_cells_is_refused(file):
    with pytest.raises(InputError, match="line 3: a quote"):
        read_series(file("t,note,n", "1,,5", '2,"late, 4,6', "3,,7"), "t", ["n"])


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("age,year,people|0-19,2020,20|20+,2020,70", {}),
        ("0-19,2020,20|20+,2020,70", {}),
        ('"","age","people"|"1","0-19",20|"2","20+",70', {}),
        ("country,age,population,share|Chad,0-19,20,0.22|Chad,20+,70,0.78", {}),
        ("Country,Year,Total,0-19,20+|Chad,2020,90,20,70", {}),
        (",0-19,20+|1,20,70", {}),
        ("age,n|Insgesamt,90|0-19,20|20+,70", {}),
        ("age,n|Chad,90|0-19,20|20+,70", {}),
        ("age,n|0-19,20|20+,70|,90", {}),
        ("Age,M,F|0-19,9,11|20+,30,40", {"column": ["M", "F"]}),
        ("age,2019,2020|0-19,1,20|20+,2,70", {"column": 2020}),
        ("year,age,n|2019,0-19,1|2019,20+,2|2020,0-19,20|2020,20+,70", {"where": {"year": 2020}}),
        ("Year,0-19,20+|2019,1,2|2020,20,70", {"where": {"Year": 2020}}),
    ],
)
def test_populations(file, text, keys):
    labels, counts = read_counts("model.population", file(*text.split("|")), **keys)
    assert (labels, counts.tolist()) == (["0-19", "20+"], [20, 70])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("age,year|a,2020|b,2020", "no column of counts"),
        ("Age,M,F|0-19,9,11|20+,30,40", "model.population.column"),
        ("year,age,n|2019,a,1|2019,b,2|2020,a,20|2020,b,70", r"model.population.where.*year = '2019'"),
    ],
)
def test_doubtful_populations_name_the_key(file, text, words):
    with pytest.raises(InputError, match=words):
        read_counts("model.population", file(*text.split("|")))


def test_matrices_in_long_format_and_with_margins(file):
    head = "iso3c,setting,age_contactor,age_cotactee,mean_number_of_contacts"
    pairs = {"0 to 4,0 to 4": 1, "0 to 4,5+": 2, "5+,0 to 4": 3, "5+,5+": 4}
    path = file(
        head, *(f"{c},overall,{pair},{n * k}" for k, c in enumerate(["AAA", "BBB"], 1) for pair, n in pairs.items())
    )
    assert read_matrix("model.contacts", path, where={"iso3c": "BBB"})[1].toarray().tolist() == [[2, 4], [6, 8]]
    with pytest.raises(InputError, match="iso3c = 'AAA'"):
        read_matrix("model.contacts", path)
    assert read_matrix("key", file(",a,b,Total", "a,1,2,3", "b,3,4,7", "Total,4,6,10"))[1].tolist() == [[1, 2], [3, 4]]


def test_labels_need_not_stand_first(file):
    labels, values = read_matrix("key", file("b,a,age,note", "2,1,a,x", "4,3,b,x"))
    assert (labels, values.tolist()) == (["a", "b"], [[1, 2], [3, 4]])
    assert read_counts("key", file(",age,n", "0,a,2000", "1,b,2000"))[1].tolist() == [2000, 2000]


@given(st.permutations(range(4)))
def test_labels_match_in_any_order_and_spelling(order):
    labels = ["Under 5", "05 to 09 years", "X10.14", "15 and over"]
    found = order_of([labels[k] for k in order], ["<5", "5–9", "10-14", "15+"])
    assert [order[k] for k in found] == [0, 1, 2, 3]
    assert order_of(labels, ["a", "b", "c", "d"]) is None


def test_a_sheet_for_each_country(book, file):
    path = book(Notes=[["From 2017"]], Albania=[["X1", "X2"], [1, 2], [3, 4]], Italy=[[5, 6], [7, 8]])
    people = file("age,n", "OLD,1", "Young,3", name="people.csv")

    def run(contacts):
        model = {"equations": {"I": "0*Z"}, "mixing": {"Z": "I"}, "groups": ["young", "old"], "contacts": contacts}
        model |= {"population": {"file": str(people)}, "totals": {"share": "mean(I)"}}
        return epiopt.run({"task": "simulate", "model": model, "initial": {"I": [1, 0]}, "problem": {"horizon": 1}})

    first, chosen = run(str(path)), run({"file": str(path), "sheet": "italy"})
    assert [found.results["final"]["Z[old]"] for found in (first, chosen)] == pytest.approx([3, 7])
    assert chosen.results["final"]["share"] == pytest.approx(0.75)
    assert ["model.contacts.sheet" in " ".join(found.results["warnings"]) for found in (first, chosen)] == [True, False]
    assert "matched by name" in chosen.results["warnings"][0] and len(chosen.inputs) == 2
