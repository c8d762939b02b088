import csv
import math

import pytest

from bluemoon import Interval, Result
from bluemoon.report.tables import results_table
from bluemoon.report.text import result_line
from bluemoon.support.formatting import as_in_prism, span


@pytest.mark.parametrize(
    ("value", "text"),
    [(1.0, "1.0"), (3, "3"), (True, "true"), (0.001, "0.001"), (2.5e-9, "2.5E-9"), (1e7, "1.0E7"), (-1e-4, "-1.0E-4"),
     (math.inf, "Infinity"), (math.nan, "NaN"), ((0.5, 1.0), "[0.5,1.0]")],
)  # fmt: skip
def test_numbers_are_written_as_java_does(value, text):
    assert as_in_prism(value) == text


def test_an_interval_near_one_keeps_its_ends_apart():
    assert span(Interval(1 - 1.2e-9, 1 - 1e-9)) == "[0.9999999988, 0.999999999]"


@pytest.mark.parametrize("status", ["not_seen", "underflow"])
def test_an_unknown_value_is_not_written_as_zero(status):
    assert result_line(Result(status=status)).startswith("Result: ? (")


def results(text, name=None):
    return [Result(text, name, {"a": a, "b": b}, value=a / b) for a in (1, 2) for b in (3, 4)]


@pytest.mark.parametrize(
    ("formats", "start"),
    [
        ([], "a\tb\tResult\n1\t3\t0.333333333333\n1\t4\t0.25\n"),
        (["csv"], "a,b,Result\n1,3,0.333333333333\n"),
        (["csv", "matrix"], '"a\\b"\n,3,4\n1,0.333333333333,0.25\n2,0.666666666667,0.5\n'),
        (["comment"], "// RESULT (a=1,b=3): 0.333333333333\n"),
    ],
)
def test_tables_have_prisms_forms(formats, start):
    assert results_table([results("x")], ["a", "b"], formats).startswith(start)


def test_a_dataframe_names_each_property():
    rows = results_table([results("x", "first"), results("y")], ["a", "b"], ["dataframe"]).splitlines()
    assert (rows[0], rows[2], rows[-1]) == ("Property,a,b,Result", "first,1,4,0.25", "Property_2,2,4,0.5")


def test_text_in_a_csv_stays_one_cell_and_no_formula():
    rows = list(csv.reader(results_table([results('-max(1,2)*P=? [ F "a" ]'), results("y")], [], ["csv"]).splitlines()))
    assert rows[0] == ['\'-max(1,2)*P=? [ F "a" ]']
