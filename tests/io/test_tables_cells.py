"""Cells, headings and labels that invite a misreading: markers, units, metadata and spellings."""

import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxpf import FilterWarning, TableError
from tests.io.advice import advice, endings, rows

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error")

LEVELS = [13.5, 15.25, 12.0, 16.5, 14.75, 11.5, 13.0, 15.5]


@pytest.mark.parametrize(
    ("levels", "markers"),
    [
        (LEVELS, [-200, -200]),
        (LEVELS, [-500]),
        ([1000 + level for level in LEVELS], [0, 0]),
        (LEVELS, [500, 500]),
        (LEVELS, [-777, -555, -777, -555]),
        (np.linspace(-25, 45, 60).round(1), [-200, -200]),
        (np.linspace(2, 1400, 200).round(), [-200, -200]),
        (np.linspace(0, 3, 80).round(2), [-1, -1]),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_number_far_from_the_rest_may_be_a_marker(read, levels, markers):
    values = [*levels[:3], *markers, *levels[3:]]
    missing, genuine = endings(read, rows("t,y", range(len(values)), values))
    assert_array_equal(missing.observations, [*levels[:3], *[NAN] * len(markers), *levels[3:]])
    assert_array_equal(genuine.observations, values)


def test_ordinary_data_are_seldom_taken_for_markers(read):
    random, doubted = np.random.default_rng(0), 0
    draws = [random.poisson(3, 40), random.normal(0, 5, 40).round(), random.standard_t(2, 40).round(1)]
    for _ in range(20):
        draws += [random.poisson(random.lognormal(2, 2, 30)), (10 * random.standard_t(2, 30)).round()]
    for values in draws:
        with warnings.catch_warnings(record=True, action="always") as caught:
            read(rows("t,y", range(len(values)), values))
        doubted += len(caught)
    assert doubted == 0


@pytest.mark.parametrize(
    "cells",
    [
        ("1.50%", "-2.25%", "0"),
        ("+1,50 %", "-2,25 %", "0,00 %"),
        ("$1.50", "-$2.25", "$0.00"),
        ("$1.50", "($2.25)", "$0.00"),
        ("1,50\xa0€", "-2,25\xa0€", "0,00\xa0€"),
        ("USD 1.5", "USD -2.25", "USD 0"),
        ("1.5 m/s", "-2.25 m/s", "0 m/s"),
        ("1.5°C", "-2.25°C", "0°C"),
    ],
    ids=lambda cells: cells[1],
)
def test_a_unit_that_every_number_has_is_dropped(read, cells):
    assert_array_equal(read(rows("t;y", range(4), [*cells, "NA"], ";")).observations, [1.5, -2.25, 0, NAN])


@pytest.mark.parametrize("text", ["1.5%\n2.5%\n", "y\n1.5%\n2.5%\n", "y\n1,5%\n2,5%\n0%\n"])
def test_percentages_alone(read, text):
    assert read(text).observations[:2].tolist() == [1.5, 2.5]


@pytest.mark.parametrize("cells", [("900K", "1.2M"), ("0.015", "1.5%"), ("4.5", "4.7 p"), ("4.5", "4.7 (est.)")])
def test_a_cell_with_a_number_is_never_called_missing(read, cells):
    with pytest.raises(TableError, match=re.escape(cells[1])) as caught:
        read(rows("t,y", range(2), cells))
    assert advice(caught.value) == []


@pytest.mark.parametrize(
    "heading",
    [
        '"";RATE;RATE_FLAGS\n"";A rate;\nDezimalstellen;3;\nEinheit;CHF;\nStand vom;01.02.2020 09:00:00 Uhr;',
        '"";RATE\nunit;CHF\nunit multiplier;one\nlast update;2020-02-01 09:00:00',
        ";RATE\nUnit;Percent\nCollection Month;1\nNo. Obs;2\nSeries ID;A1X",
        "Reeks;RATE\nEenheid;EUR\nDecimalen;4\nBron;Een bank",
        "Date;RATE\nDecimals;3\nSource;A bank",
        "Title;RATE\nFrequency;Daily\nSource;A bank",
        "Source;A bank\nUnit;CHF\nwhen;RATE",
        "Series Description;A rate\nUnit:;Percent\nMultiplier:;1\nTime Period;RATE",
    ],
    ids=lambda text: text[:24],
)
def test_metadata_does_not_name_the_series(read, heading):
    for options in ({}, {"columns": "rate"}):
        table = read(rows(heading, ["2020-01-30", "2020-01-31"], ["1,5", "2,5"], ";"), **options)
        assert (table.columns, table.observations.tolist()) == (("RATE",), [1.5, 2.5])


@pytest.mark.parametrize("skip", [2, 3, "4-5"])
@pytest.mark.parametrize("gap", [" ", ",", "\t"])
@pytest.mark.parametrize("corner", ["", '"" '])
def test_skipping_rows_that_r_numbered(read, corner, gap, skip):
    text = corner + '"time" "y"\n' + "".join(f'"{row - 1}" {10 * row} {row}.5\n' for row in range(2, 7))
    kept = [row for row in range(2, 7) if str(row) not in str(skip)]
    table = read(text.replace(" ", gap), skip_rows=skip)
    assert table.times.tolist() == [10 * row for row in kept]
    assert table.observations.tolist() == [row + 0.5 for row in kept]


@pytest.mark.parametrize("other", ["KÖLN", "Köln.", "Ko\N{COMBINING DIAERESIS}ln"])
@pytest.mark.parametrize("options", [{"group": "town"}, {"where": {"town": "Köln"}}], ids=str)
def test_a_label_in_two_spellings_is_remarked_on(read, other, options):
    with pytest.warns(FilterWarning, match="are read as two series"):
        read(f"t,town,y\n1,Köln,1\n2,{other},2\n", **options)
