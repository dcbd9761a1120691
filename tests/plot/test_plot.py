"""Pictures are checked by what they hold: labels, legends and the drawn numbers."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from jaxpop import InputError, plot
from jaxpop.analysis.bifurcation.diagram import Branch, Diagram, Locus, Point
from jaxpop.engines.simulation import Trajectory

TIME = np.linspace(0, 4, 5)
RUN = Trajectory(
    TIME,
    {"births": 2 + TIME, "P": 10 + TIME, "A": 5 + TIME, "R": 1e-4 + 0 * TIME},
    {"density": np.outer(1 + TIME, [3.0, 2, 1])},
    {"density": np.array([0.5, 1.5, 2.5])},
    0.0,
    0,
    "galerkin",
    8,
)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def curves(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


@pytest.fixture
def swept():
    """No equilibrium at the first b, one at the second and two at the third. One point has failed."""
    b, k = np.array([0.5, 1.5, 2.5]), np.array([1.0, 10, 100, 1000])
    grid, each = ("b", "k"), np.ones((1, 4, 1))
    status = np.zeros((3, 4), np.int8)
    status[2, 3] = 3
    fates = {"flag_values": [0, 1, 2], "flag_meanings": "extinct steady cycling"}
    variables = {
        "R0": (grid, np.outer(b, np.ones(4))),
        "R0_sensitivity": ((*grid, "wrt"), np.ones((3, 4, 1)) * [1, 0]),
        "n_equilibria": (grid, np.outer([0, 1, 2], np.ones(4, int))),
        "equilibrium_P": ((*grid, "equilibrium"), np.array([[np.nan, np.nan], [5, np.nan], [1, 9]])[:, None] * each),
        "equilibrium_stable": ((*grid, "equilibrium"), np.array([[np.nan] * 2, [1, np.nan], [1, 0]])[:, None] * each),
        "P": ((*grid, "time"), b[:, None, None] * TIME * each),
        "fate": (grid, np.outer([0, 1, 2], np.ones(4, int)), fates),
        "status": (grid, status),
    }
    return xr.Dataset(variables, {"b": b, "k": k, "time": TIME, "wrt": ["b", "k"]})


def test_a_trajectory_groups_totals_by_magnitude():
    figure = plot.trajectory(RUN)
    assert [ax.get_ylabel() for ax in figure.axes] == ["P, A", "R", "births", "age or size"]
    assert figure.axes[-1].get_xlabel() == "time"
    np.testing.assert_array_equal(curves(figure.axes[0])["A"], np.c_[TIME, 5 + TIME])
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_growth_is_drawn_on_a_log_scale():
    growing = replace(RUN, totals={"P": np.exp(3 * TIME)}, densities={"density": np.outer(np.exp(3 * TIME), [1, 1, 0])})
    totals, density = plot.trajectory(growing).axes
    assert totals.get_yscale() == "log" and type(density.collections[0].norm).__name__ == "LogNorm"


def test_densities_run_up_and_time_across():
    (ax,) = plot.densities(RUN).axes
    np.testing.assert_array_equal(ax.collections[0].get_array(), RUN.densities["density"].T)
    assert ax.get_ylim() == (0, 3)


def test_maps_show_the_largest_equilibrium_and_name_their_categories(swept):
    panels = {ax.get_title(): ax for ax in plot.sweep(swept).axes}
    largest = panels["P, largest equilibrium"]
    assert (largest.get_xlabel(), largest.get_ylabel(), largest.get_yscale()) == ("b", "k", "log")
    assert largest.collections[0].get_array()[0].tolist() == [None, 5, 9]
    assert panels["P at time 4"].collections[0].get_array()[0].tolist() == [2, 6, 10]
    assert legend(panels["stability, largest equilibrium"]) == ["unstable", "stable", "no equilibrium", "failed"]
    assert legend(panels["fate"]) == ["extinct", "steady", "cycling", "failed"]
    assert legend(panels["number of equilibria"]) == ["0", "1", "2", "failed"]
    assert np.argwhere(~panels["R0"].collections[-1].get_array().mask).tolist() == [[3, 2]]
    assert "d R0 / d k" in panels


def test_lines_tell_stable_from_unstable_and_mark_failures(swept):
    figure = plot.sweep(swept.sel(k=1000))
    panels = {ax.get_ylabel(): ax for ax in figure.axes}
    drawn = curves(panels["P at equilibrium"])
    assert drawn["stable"].tolist() == [[1.5, 5], [2.5, 1]] and drawn["unstable"].tolist() == [[2.5, 9]]
    assert drawn["failed"][:, 0].tolist() == [2.5]
    assert legend(panels["derivative"]) == ["d R0 / d b", "d R0 / d k", "failed"]
    assert [line.get_ydata()[-1] for line in panels["P"].lines] == [2, 6, 10]
    assert figure.get_suptitle() == "at k = 1000"


def test_further_axes_are_held_at_their_middle_and_falling_ones_are_sorted(swept):
    cube = xr.concat([swept[["R0", "status"]], 2 * swept[["R0", "status"]]], xr.Variable("mu", [0.1, 0.2]))
    figure = plot.sweep(cube.isel(b=slice(None, None, -1)), "R0")
    assert figure.get_suptitle() == "at mu = 0.2"
    assert figure.axes[0].collections[0].get_array()[0].tolist() == [1, 3, 5]


def test_a_sweep_that_failed_everywhere_can_be_drawn(swept):
    failed = (swept * np.nan).assign(status=swept["status"] * 0 + 2)
    assert all(legend(ax) == ["failed"] for ax in plot.sweep(failed).axes)
    assert len(curves(plot.sweep(failed.isel(k=0)).axes[0])["failed"]) == 3


def test_sensitivities_are_bars_by_parameter():
    slopes = {"R0": {"b": 1.0, "mu": -0.5}, "growth_rate": {"b": np.nan, "mu": np.nan}}
    equilibrium = {"P": 3.0, "stable": False, "elasticity": {"P": {"b": 2.0, "mu": -3.0}}}
    axes = plot.sensitivities({"R0": 4, "growth_rate": np.nan, "elasticity": slopes, "equilibria": [equilibrium]}).axes
    assert axes[2].get_title() == "equilibrium 1, unstable: P = 3"
    assert [bar.get_width() for bar in axes[2].patches] == [2, -3]
    assert [text.get_text() for text in axes[1].texts] == ["undefined"] * 2


def test_a_branch_changes_style_at_its_fold():
    branch = Branch(np.array([3.0, 2, 1, 2, 3]), {"P": np.arange(5.0)}, np.array([0, 0, 1, 1, 1], bool))
    hopf = Locus("hopf", np.array([1.0, 2]), np.array([5.0, 6]))
    one, two = plot.bifurcation(Diagram("b", [branch], [Point("fold", 1.0, {"P": 2.0})], "k", [hopf])).axes
    assert {name: xy[:, 1].tolist() for name, xy in curves(one).items()} == {
        "unstable": [0, 1, 2],
        "stable": [2, 3, 4],
        "fold": [2],
    }
    assert one.lines[0].get_linestyle() != one.lines[1].get_linestyle()
    assert (two.get_xlabel(), two.get_ylabel(), legend(two)) == ("b", "k", ["Hopf"])


@pytest.mark.parametrize("name", plot.__all__)
def test_the_wrong_kind_of_result_is_refused(name):
    with pytest.raises(InputError, match="this draws"):
        getattr(plot, name)({"P": [1, 2]})


def test_what_is_not_there_is_refused(swept):
    with pytest.raises(InputError, match="Did you mean 'R0'"):
        plot.sweep(swept, "r0")
    with pytest.raises(InputError, match="densities=True"):
        plot.densities(replace(RUN, densities={}, positions={}))


def test_cycles_get_panels_only_if_there_are_any(swept):
    def titles(period):
        fates = swept[["fate", "status"]].assign(period=period * swept["R0"], amplitude=period * swept["R0"])
        return [ax.get_title() for ax in plot.sweep(fates).axes if ax.get_title()]

    assert titles(np.nan) == ["fate"] and titles(2.0) == ["fate", "period", "amplitude"]
