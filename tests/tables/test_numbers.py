import numpy as np
import pandas as pd
import pytest

from jaxcausal.tables import DataError
from tests.tables.helpers import read, series_text


def column(cells, separator=";", **options):
    return read(series_text(range(len(cells)), cells, separator), **options)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "9,876.5", "12"], [1234.5, 9876.5, 12]),
        (["1.234,5", "1.234", "0,5"], [1234.5, 1234, 0.5]),
        (["1 234,5", "1\u202f000"], [1234.5, 1000]),
        (["1'234.50", "12,34,567"], [1234.5, 1234567]),
        (["1,234,567", "1,234"], [1234567, 1234]),
        (["$5", "-$6", "$-7", "($8.50)", "$(9)"], [5, -6, -7, -8.5, -9]),
        (["5 €", "\u22126,5 €", "7- €", ",5 €"], [5, -6.5, -7, 0.5]),
        (["kr. 0", "kr. 25", "kr. 36"], [0, 25, 36]),
        (["1,5E+03", "2,5E+04", "0e0", "2e-1"], [1500, 25000, 0, 0.2]),
        (["\uff11\uff12", "+3"], [12, 3]),
        (["12.5%", "0", "3%"], [12.5, 0, 3]),
        (["TRUE", "no", "Y", "2", "Control"], [1, 0, 1, 2, 0]),
        (["1", "NA", " ", "#N/A", "null", ".", "\u2014"], [1, *[np.nan] * 6]),
    ],
)
def test_spellings(cells, expected):
    np.testing.assert_array_equal(column(cells).outcome[:, 0], expected)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "about 2"], "column 'y', line 3: 'about 2' is not a number"),
        (["1", "#DIV/0!"], "line 3.*not a number"),
        (["1", "1_000"], "not a number"),
        (["1", "1-2"], "not a number"),
        (["1", "1e999"], "line 3.*infinite"),
        (["1.5", "2.25", "3,5"], "line 4: '3,5' is not a number with the decimal mark '.'"),
        (["$1", "€2"], "line 3.*not in '\\$'"),
        (["12%", "0.12"], "line 3.*per cent"),
        (["987", "1.250"], "line 3: '1.250' could be 1.25 or 1250.*--decimal"),
        (["987", "1,250"], "could be 1250 or 1.25"),
        (["NA", ""], "Every outcome"),
    ],
)
def test_refusals(cells, message):
    with pytest.raises(DataError, match=message):
        column(cells)


def test_the_option_or_another_column_settles_the_mark():
    assert column(["987", "1.250"], decimal=",").outcome[1, 0] == 1250
    assert column(["987", "1.250"], decimal=".").outcome[1, 0] == 1.25
    assert read('t,y,price\n1,987,"1,39"\n2,1.250,"1,49"').outcome[1, 0] == 1250
    assert read("t;y;price\n1;987;1.39\n2;1,250;1.49").outcome[1, 0] == 1250


@pytest.mark.parametrize(("separator", "expected"), [(",", 1250), (";", 1.25)])
def test_the_separators_custom_is_followed_aloud(separator, expected):
    data = column(["1,250", "2,375"], separator)
    assert data.outcome[0, 0] == expected and "--decimal" in data.notices[0]


def test_numbers_and_text_mixed_in_a_frame():
    frame = pd.DataFrame({"t": range(4), "y": [1.234, "2,000.5", None, True]})
    np.testing.assert_array_equal(read(frame).outcome[:, 0], [1.234, 2000.5, np.nan, 1])
