import io
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import pdist

from epitune import report
from epitune.report.drawing import canvas
from epitune.report.kinds import view
from tests.report import made_up
from tests.report.legibility import all_text, faults

LONG = [f"Scenario {number}: lockdown with tracing of household and extended contacts" for number in range(50)]
SHAPES = {
    "one run": (
        lambda: made_up.runs(["only"], replicates=1),
        ["curves", "curves_incidence_by_age", "map_incidence_by_age"],
    ),
    "no scenarios": (lambda: made_up.runs().drop_dims("age"), ["outputs", "reached", "curves"]),
    "fifty scenarios": (lambda: made_up.runs(LONG).drop_dims("age"), ["outputs", "differences", "curves_incidence"]),
    "choices": (lambda: made_up.runs(LONG[:2], {"mode": LONG[:5]})[["peak", "end"]], ["outputs"]),
    "scenarios by grid": (lambda: made_up.runs(LONG, {"delay": range(4)})[["peak"]], ["grid_peak"]),
    "scenarios by few": (lambda: made_up.runs(LONG[:9], {"delay": [0, 1]})[["peak", "end", "large"]], ["outputs"]),
    "four parameters": (
        lambda: made_up.runs(grid={"x": np.arange(9) / 7, "y": range(5), "on": [True, False], "z": ["a", "b"]})[
            ["end"]
        ],
        ["grid_end"],
    ),
    "dates": (
        lambda: made_up.runs()[["incidence", "total"]].assign_coords(
            date=("day", pd.date_range("2020-12-01", periods=60))
        ),
        ["curves"],
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_figures_are_legible(shape):
    make, names = SHAPES[shape]
    figures = report.figures(make())
    assert list(figures) == names
    assert {name: faults(figure) for name, figure in figures.items()} == {name: [] for name in names}


def test_the_check_of_legibility_can_fail():
    figure = report.plot(made_up.runs()[["peak"]])
    figure.set_layout_engine("none")
    figure.axes[0].set_xticks([50, 50.1], ["one", "other"])
    figure.axes[0].set_title("wide " * 60, loc="left")
    figure.add_axes((0.5, 0.5, 0.2, 0.2))
    found = " ".join(faults(figure))
    assert all(fault in found for fault in ("'one' overlaps 'other'", "is cut off", "is empty"))


def test_a_curve_is_the_median_inside_the_quartiles_with_units_on_both_axes():
    runs = made_up.runs(["a", "b"])[["incidence"]]
    (axes,) = report.plot(runs).axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Time (days)", "Incidence (people/day)")
    for line, band, values in zip(axes.lines, axes.collections, runs["incidence"].values, strict=True):
        lower, median, upper = np.percentile(values[:, line.get_xdata()], [25, 50, 75], axis=0)
        assert line.get_ydata() == pytest.approx(median)
        edge = band.get_paths()[0].vertices
        assert sorted(edge[edge[:, 0] == 20, 1]) == pytest.approx([lower[20], upper[20]])


def test_a_map_puts_each_mean_at_its_parameters_whatever_their_order():
    runs = made_up.runs(grid={"x": [3, 1, 2], "y": [0.5, 0.1, 0.3, 0.2]})[["peak"]]
    axes = report.plot(runs).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x", "y")
    xs, ys = (
        [float(label.get_text()) for label in labels] for labels in (axes.get_xticklabels(), axes.get_yticklabels())
    )
    expected = runs["peak"].mean("replicate").sel(x=xs, y=ys).transpose("y", "x")
    np.testing.assert_allclose(axes.images[0].get_array(), expected)
    assert xs == [1, 2, 3]


def test_a_time_that_some_runs_never_reach_is_drawn_as_the_share_reached():
    runs = made_up.runs(["a", "b"])[["end"]]
    (axes,) = report.figures(runs)["reached"].axes
    for line, times in zip(axes.lines, runs["end"].values, strict=True):
        assert line.get_ydata() == pytest.approx([np.mean(times <= day) for day in line.get_xdata()])
    assert axes.lines[0].get_ydata()[-1] == np.isfinite(runs["end"][0]).mean() < 1


def test_a_yes_or_no_is_drawn_as_a_share_and_a_numbered_scenario_is_named():
    runs = made_up.runs(["1", "2"])[["large"]]
    figure = report.plot(runs)
    assert [bar.get_width() for bar in figure.axes[0].patches] == pytest.approx(runs["large"].mean("replicate").values)
    assert "Scenario 1 Scenario 2" in all_text(figure)


def test_long_numbers_get_fewer_ticks():
    runs = made_up.runs(["a", "b", "c"])[["infections", "peak", "end"]]
    assert [faults(figure) for figure in report.figures(runs * 437).values()] == [[], [], []]


def test_a_fine_smooth_map_has_contours_at_their_levels():
    steps = np.arange(6.0)
    values = np.add.outer(steps, 2 * steps)[..., None]
    runs = xr.Dataset({"z": (("x", "y", "replicate"), values)}, {"x": steps, "y": steps})
    (contours,) = report.plot(runs).axes[0].collections
    assert len(contours.levels) > 3
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        on_line = path.vertices[path.codes != path.CLOSEPOLY]
        assert on_line @ [1, 2] == pytest.approx(level)


def test_colours_differ_for_colour_blind_readers():
    """Machado, Oliveira and Fernandes (2009) give these maps of linear RGB, for protanopia and deuteranopia."""
    eyes = [
        [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
        [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    ]

    def closest(colours):
        linear = matplotlib.colors.to_rgba_array(colours)[:, :3] ** 2.2
        return min(pdist(np.clip(linear @ np.transpose(eye), 0, 1) ** (1 / 2.2)).min() for eye in eyes)

    assert closest(canvas.COLOURS) > 2 * closest([f"C{number}" for number in range(len(canvas.COLOURS))])


def test_labels_are_never_read_as_mathematics():
    labels = [r"$\nosuchcommand$", "_hidden", "costs $5 to $10"]
    runs = made_up.runs(labels)[["peak", "incidence"]]
    runs["peak"].attrs.update(units="$^$", long_name="$_$")
    figures = report.figures(runs)
    for figure in figures.values():
        figure.savefig(io.BytesIO(), format="pdf")
        assert all(label in all_text(figure) for label in labels[1:])
    assert "Peak ($^$)" in all_text(figures["outputs"])


def test_captions_say_what_was_left_out():
    runs = made_up.runs(replicates=2500, days=30)[["incidence"]]
    runs["incidence"].attrs["padding"] = "nan"
    runs["incidence"][:5, 20:] = np.nan
    (chart,) = view(runs).charts()
    assert "the first 2,000 of 2,500 replicates" in chart.caption
    assert "end early" in chart.caption
    assert "Output(pad='zero')" in chart.advice[0]


def test_a_figure_shows_in_a_notebook_and_the_users_settings_stay(tmp_path):
    made_up.runs()[["peak"]].to_netcdf(tmp_path / "runs.nc", engine="h5netcdf")
    with matplotlib.rc_context({"font.size": 17, "svg.fonttype": "path"}):
        before = dict.copy(matplotlib.rcParams)
        assert report.plot(made_up.runs()[["peak"]])._repr_png_().startswith(b"\x89PNG")
        report.write_report([tmp_path / "runs.nc"], tmp_path / "report.html", title="Study")
        assert dict.copy(matplotlib.rcParams) == before


def test_tables_need_no_matplotlib_and_figures_no_pyplot():
    script = """
import sys, xarray
from epitune import report
runs = xarray.Dataset({"x": ("replicate", [1.0, 2.0])})
report.summary(runs)
assert not {"matplotlib", "jinja2"} & set(sys.modules)
report.plot(runs)
assert "matplotlib" in sys.modules and "matplotlib.pyplot" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def test_with_nothing_to_draw_the_plot_says_why_and_the_page_has_no_chart():
    runs = made_up.runs()[["peak"]] * np.nan
    assert "No run gave a value for peak." in report.plot(runs).axes[0].texts[0].get_text()
    assert report.figures(runs) == {}


def test_the_finding_of_a_series_is_the_peak_of_its_median():
    runs = made_up.runs(["none", "masks"])[["incidence"]]
    ends = [curve.isel(day=curve.argmax("day")) for curve in runs["incidence"].median("replicate")[::-1]]
    low, high = (
        f"{end.item():.3g} people/day on day {end['day'].item()} for “{end['scenario'].item()}”" for end in ends
    )
    assert view(runs).account().finding.endswith(f"ranges from {low} to {high}.")
