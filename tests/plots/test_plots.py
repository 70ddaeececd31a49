import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy import stats

import jaxpf
from jaxpf import plots
from jaxpf.plots.style import RED
from jaxpf.results.labels import labels_of


def made_up(steps=200, data=None, **fields):
    """A calibrated result whose mean is a sine."""
    pit = np.random.default_rng(0).uniform(size=steps)
    defaults = {
        "mean": np.sin(np.arange(steps) / 9),
        "variance": np.full(steps, 0.25),
        "ess": np.full(steps, 90.0),
        "pit": pit,
        "rank": (pit * 8).astype(int),
        "p_value": np.where(np.arange(steps) % 20 == 19, 0.3, np.nan),
    }
    counts = np.where(np.arange(steps) < 20, 128, 256)
    return jaxpf.Result(
        -5.0, 9.0, -1, -1, counts, np.zeros(steps), **defaults | fields, draws=7, labels=labels_of(data)
    )


def drawn(axes):
    return {artist.get_label(): artist for artist in (*axes.lines, *axes.collections)}


def heights(band):
    return band.get_paths()[0].vertices[:, 1]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.links = set(), "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    def picture_text(self):
        pictures = [ElementTree.fromstring(base64.b64decode(link.partition(",")[2])) for link in self.links]
        return "".join(text for picture in pictures for text in picture.itertext())


def test_the_estimate_lies_over_data_on_its_scale_only():
    mean = made_up().mean
    data = pd.Series(mean + 0.1, range(1800, 2000), name="flow")
    (axes,) = plots.estimate(made_up(data=data), data, figure=Figure()).axes
    np.testing.assert_array_equal(drawn(axes)["mean"].get_xydata(), np.column_stack([data.index, mean]))
    np.testing.assert_array_equal(drawn(axes)["data"].get_ydata(), data)
    assert heights(drawn(axes)["± 2 s.d."]).max() == pytest.approx(mean.max() + 1)
    state, observed = plots.estimate(made_up(), mean**2 + 5, figure=Figure()).axes
    assert "data" not in drawn(state) and "data" in drawn(observed)


def test_each_coordinate_gets_its_own_outermost_quantiles():
    levels = np.broadcast_to([[0.0, 10], [2, 12], [-1, 9]], (200, 3, 2))
    result = made_up(mean={"x": levels[:, 0]}, quantiles={"x": levels}, levels=(0.5, 0.9, 0.1))
    second = plots.estimate(result, figure=Figure()).axes[1]
    assert second.get_title("left") == "Filtered x[1]"
    assert set(heights(drawn(second)["80% band"])) == {9, 12}


def test_a_long_series_is_thinned_and_keeps_its_outliers():
    data = np.zeros(100_003)
    data[[777, 100_002]], data[5000:9000] = (50, -40), np.nan
    axes = plots.estimate(made_up(len(data)), data, figure=Figure()).axes[1]
    points = drawn(axes)["data"].get_xydata().tolist()
    assert len(points) < 3000 and [778, 50] in points and [100_003, -40] in points


def test_counts_and_tests():
    count, tests = plots.counts(made_up(unexplained=np.arange(200) == 30), figure=Figure()).axes
    assert drawn(count)["in use"].get_ydata()[19:21].tolist() == [128, 256]
    assert drawn(count)["unexplained"].get_xydata().tolist() == [[31, 256]]
    assert tests.lines[0].get_xydata().tolist() == [[end, 0.3] for end in range(20, 201, 20)]


def test_histograms_leave_out_missing_steps_and_mark_what_is_outside_the_band():
    rank = np.repeat(np.arange(-1, 8), [40, 41, 17, 17, 17, 17, 17, 17, 17])
    histogram, lags = plots.calibration(made_up(rank=rank, pit=None), figure=Figure()).axes
    bars, band = histogram.containers[0], histogram.patches[-1].get_data()
    assert [bar.get_height() for bar in bars] == [41] + [17] * 7
    assert [to_hex(bar.get_facecolor()) == RED for bar in bars] == [True] + [False] * 7
    law = stats.binom(160, 1 / 8)
    assert 0.95 <= law.cdf(band.values[0]) - law.cdf(band.baseline[0] - 1) < 0.98
    centred = rank[40:] - rank[40:].mean()
    expected = np.correlate(centred, centred, "full")[159:175]
    np.testing.assert_allclose([bar.get_height() for bar in lags.containers[0]], expected[1:] / expected[0])


def made_up_sweep():
    values = np.random.default_rng(1).gamma(2, size=(3, 2, 30))
    dims = ("particles", "rule", "run")
    fields = {"mse": values, "log_likelihood": -values, "cost": values, "failed_at": -values, "nan_at": -values}
    return xr.Dataset(
        {name: (dims, a) for name, a in fields.items()}, {"particles": [256, 16, 64], "rule": ["<b>", "$_$"]}
    )


def test_curves_have_two_standard_errors():
    sweep = made_up_sweep()
    axes = plots.curves(sweep, figure=Figure()).axes[0]
    values = sweep["mse"].values[[1, 2, 0], 1]
    bars = np.array(axes.containers[1].lines[2][0].get_segments())
    np.testing.assert_array_equal(bars[:, 0, 0], [16, 64, 256])
    np.testing.assert_allclose(bars[:, 1, 1], values.mean(1) + 2 * stats.sem(values, axis=1))
    named = plots.curves(sweep, x="rule", figure=Figure()).axes[0]
    assert len({bars.lines[2][0].get_segments()[0][0, 0] for bars in named.containers}) == 3


def test_a_sweeps_report(tmp_path):
    plots.report(tmp_path / "r.html", sweep := made_up_sweep())
    page, cell = Page(tmp_path / "r.html"), sweep["mse"].values[0, 0]
    assert f"{cell.mean():.2f} ± {stats.sem(cell):.2f}" in page.text
    assert "b" not in page.tags and "rule = $_$" in page.picture_text()


@pytest.mark.parametrize(
    ("fields", "verdict"),
    [
        ({}, "Calibrated"),
        ({"pit": np.full(200, 0.999), "ess": np.ones(200)}, "Too few particles"),
        ({"pit": np.full(200, 0.999)}, "The model does not fit"),
        ({"steps": 1}, "Too little data to say"),
        ({"pit": None, "rank": None, "p_value": None, "mean": None, "ess": None}, "Too little data to say"),
    ],
)
def test_the_report_gives_the_verdict(fields, verdict, tmp_path):
    plots.report(tmp_path / "r.html", made_up(**fields))
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert f"<h2>{verdict}</h2>" in page and "unlikely to help" not in page


@pytest.mark.filterwarnings("error")
def test_users_text_stays_text_and_the_page_needs_nothing(tmp_path):
    name, markup = r"$\nope{$ <script>北\$", '"></title><script>alert(1)</script>'
    data = pd.Series(np.arange(200.0), pd.date_range("2020", periods=200, tz="UTC", name="$^$\0"), name=name)
    plots.report(tmp_path / "r.html", made_up(data=data), data, title=markup, details={markup: markup})
    page = Page(tmp_path / "r.html")
    assert "script" not in page.tags and page.text.count(markup) == 4
    assert len(page.links) == 3 and all(link.startswith("data:image/svg+xml;") for link in page.links)
    assert name in page.picture_text() and "$^$" in page.picture_text()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: plots.estimate(made_up(), np.zeros(5)), "200 steps"),
        (lambda: plots.estimate(made_up(), states=np.zeros((200, 2))), "form of result.mean"),
        (lambda: plots.calibration(made_up(rank=None, pit=None)), "control.Fixed"),
        (lambda: plots.counts(made_up_sweep()), "jaxpf.run"),
        (lambda: plots.curves(made_up_sweep(), "nope"), "mse, log_likelihood"),
        (lambda: plots.curves(made_up_sweep(), x="nope"), "particles, rule"),
    ],
)
def test_refusals(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def titles(figure):
    return [axes.get_title("left").removeprefix("Filtered ") for axes in figure.axes]


def wandering(*shape):
    return np.random.default_rng(2).normal(size=(200, *shape))


def test_every_part_of_the_state_is_drawn_before_any_is_drawn_twice(tmp_path):
    mean = {"a": wandering(9), "b": np.ones(200), "x10": wandering(), "x2": wandering(), "z": wandering()}
    result = made_up(mean=mean, variance=None)
    figure = plots.estimate(result, figure=Figure())
    assert titles(figure) == ["a[0]", "a[1]", "a[2]", "x2", "x10", "z"]
    assert figure.get_suptitle() == "Not drawn: a[3], a[4], a[5], a[6], a[7], a[8], b."
    plots.report(tmp_path / "r.html", result)
    assert "a[8], b. Choose with coordinates=." in Page(tmp_path / "r.html").text


def test_the_chosen_coordinates_are_drawn_in_the_order_given():
    mean, states = ({"a": wandering(7) + shift, "z": wandering() - shift} for shift in (0, 1))
    data = pd.DataFrame(100 + wandering(8), columns=list("stuvwxyq"))
    result = made_up(data=data, mean=mean, variance=None, pit=np.random.default_rng(3).random((200, 8)), rank=None)
    figure = plots.estimate(result, data, states=states, coordinates=["z", "a[6]", "q"], figure=Figure())
    assert titles(figure) == ["z", "a[6]", "q"]
    np.testing.assert_array_equal(drawn(figure.axes[1])["mean"].get_ydata(), mean["a"][:, 6])
    np.testing.assert_array_equal(drawn(figure.axes[1])["truth"].get_ydata(), states["a"][:, 6])
    np.testing.assert_array_equal(drawn(figure.axes[2])["data"].get_ydata(), data["q"])
    assert len(plots.overview(result, coordinates="a", figure=Figure()).axes) == 7 + 1
    histogram, _ = plots.calibration(result, coordinates=["z", "q"], figure=Figure()).axes
    expected, _ = np.histogram(result.pit[:, 7], np.linspace(0, 1, 11))
    assert [bar.get_height() for bar in histogram.containers[0]] == expected.tolist()
    with pytest.raises(ValueError, match=r"no coordinate 'Z'.*a\[6\], z, s"):
        plots.estimate(result, data, coordinates="Z")


def test_error_against_time(tmp_path):
    sweep = made_up_sweep()
    sweep["seconds"] = sweep["cost"] * sweep["particles"]
    line = plots.curves(sweep, x="seconds", figure=Figure()).axes[0].lines[0]
    cells = sweep.isel(rule=0).sortby("particles").mean("run")
    np.testing.assert_allclose(line.get_xydata(), np.column_stack([cells["seconds"], cells["mse"]]))
    plots.report(tmp_path / "r.html", sweep)
    assert "Against time" in Page(tmp_path / "r.html").text


@pytest.mark.slow
def test_a_monthly_forecast_is_drawn_at_its_dates():
    months = pd.date_range("2023-09", periods=7, freq="MS", name="month")
    data = pd.Series([1100.0, 1150, 1000, 1050], months[:4])
    ahead = jaxpf.forecast(jax.random.key(0), jaxpf.models.local_level(), data, steps=3)
    for given in (data, data.to_numpy()):
        (axes,) = plots.forecast(ahead, given, figure=Figure()).axes
        np.testing.assert_array_equal(axes.lines[0].get_xdata(), months[4:])
        np.testing.assert_array_equal(drawn(axes)["data"].get_xdata(), months[:4])
        assert axes.get_xlabel() == "month"
