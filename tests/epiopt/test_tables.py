import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from epiopt.models.data.by_group import read_counts, read_matrix
from epiopt.models.errors import InputError


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return tmp_path / "table.csv"

    return write


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("1.5,2\n3,4\n", []),
        ("1,5;2\r\n\r\n3;4;\r\n", []),
        ("  1.5   2\n  3.0   4\n", []),
        ("young,old\n1.5,2\n3,4", ["young", "old"]),
        ("Contacts in 2020\n\n\tyoung\told\nyoung\t1.5\t2\nold\t3\t4\nSource: a survey", ["young", "old"]),
        ("age,old,young\nyoung,2,1.5\nold,4,3", ["young", "old"]),
        (",0,1\n0,1.5,2\n1,3,4", ["0", "1"]),
        ("age,0,65\n0,1.5,2\n65,3,4", ["0", "65"]),
        ("0,1\n1.5,2\n3,4", ["0", "1"]),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_matrices_as_people_save_them(file, text, labels, encoding):
    names, values = read_matrix("key", file(text, encoding))
    assert (names, values.tolist()) == (labels, [[1.5, 2], [3, 4]])


@pytest.mark.parametrize(
    "text",
    [
        "1200500\n800\n",
        "1 200 500\n800\n",
        'age,people\na,"1,200,500"\nb,800\nTotal,"1,201,300"',
        "Alter;Zahl\na;1.200.500\nb;800",
        "a,b\n1200500,800",
        "1200500,800",
        "Age group,2020\na,1200500\nb,800",
    ],
)
def test_counts_as_people_save_them(file, text):
    assert read_counts("key", file(text))[1].tolist() == [1200500, 800]


@pytest.mark.parametrize(
    "text", ["age,n\na,\nb,2\nc,3", "age,n\na,1\nb,2\nc,about 3", "n/a\n2\n3", "a,1\nb,2\nc,#REF!"]
)
def test_a_spoilt_count_is_not_taken_for_a_title(file, text):
    with pytest.raises(InputError, match="expected a number"):
        read_counts("key", file(text))


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Title"], [], [None, "a", "b"], ["a", 1.5, "2"], ["b", 3, 4]):
        book.active.append(row)
    book.save(tmp_path / "m.xlsx")
    assert read_matrix("key", tmp_path / "m.xlsx")[1].tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1.5,2,3\n4.5,5,6", "2 rows of 3"),
        ("1,2,3\n4,,6\n7,8,9", "line 2: expected a number in column 2"),
        ("1.200;2\n3;4", "could be 1.2 or 1200"),
        ("NaN,2.5,3\n4,5,6\n7,8,9", "line 1: expected a number in column 1"),
        ("\n\n", "is empty"),
        ("PK\3\4 broken", "xlsx"),
    ],
)
def test_bad_tables_name_the_cause(file, text, words):
    with pytest.raises(InputError, match=words):
        read_matrix("key", file(text))


@given(arrays(float, (3, 3), elements=st.floats(0, 1e9)), st.sampled_from([",.", ";,", "\t.", "\t,"]))
def test_numbers_survive(file, matrix, marks):
    text = "\n".join(marks[0].join(f"{value:.17e}".replace(".", marks[1]) for value in row) for row in matrix)
    assert np.array_equal(read_matrix("key", file(text))[1], matrix)
