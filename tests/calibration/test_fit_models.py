"""Each of the five models gives back the parameters that its noisy data were simulated with."""

from pathlib import Path

import numpy as np
import pytest

import jaxpop
from jaxpop import fit
from jaxpop.calibration.observations import gather
from jaxpop.calibration.parameters import free_parameters
from jaxpop.calibration.predictions import Mesh, Predictor
from jaxpop.core.validity import complete
from jaxpop.study.load import load

TIMES = np.linspace(0.5, 15, 30)


def simulated(model, truth, totals, bins=None):
    """Totals at a resolution above any that the search uses. This shares the fit's compiled code."""
    observed = gather(model, [{"time": TIMES} | dict.fromkeys(totals, TIMES)], bins=bins, observe=totals)
    box = free_parameters(observed.model, {name: [0, 2 * value] for name, value in truth.items()}, ("",))
    predictor = Predictor(observed, box, complete(model, truth)[1], "galerkin")
    values = predictor.values(box.point(truth)[None], Mesh(16, True))
    return dict(zip(totals, values.reshape(len(totals), -1), strict=True))


def check(result, truth, precision):
    assert result.converged and result.notes == []
    for name, value in truth.items():
        assert abs(result.estimates[name] - value) < 3 * result.standard_errors[name] < 3 * precision * value


def recover(model, truth, free, totals, likelihood, bins=None):
    rng = np.random.default_rng(0)
    draw = {
        "normal": lambda mean: rng.normal(mean, 0.05 * mean.mean()),
        "lognormal": lambda mean: mean * rng.lognormal(0, 0.05, mean.size),
        "poisson": rng.poisson,
    }[likelihood]
    data = {"time": TIMES} | {name: draw(mean) for name, mean in simulated(model, truth, totals, bins).items()}
    return fit(model, free=free, data=data, observe=totals, likelihood=likelihood, bins=bins, starts=64, profile=False)


@pytest.mark.extended
def test_two_sex_with_an_age_at_maturity():
    truth, free = {"maturity": 2.6, "k": 80}, {"maturity": [1, 4], "k": [30, 300]}
    model = jaxpop.models.two_sex({"b": 3, "theta": 3}, density="20 * exp(-a / 3)")
    check(recover(model, truth, free, {"P": "P", "births": "births"}, "lognormal"), truth, 0.1)


@pytest.mark.extended
def test_juvenile_adult_with_a_size_at_maturity():
    truth, free = {"maturation_size": 3.4, "b": 3.0}, {"maturation_size": [2, 4.5], "b": [1, 8]}
    check(recover(jaxpop.models.juvenile_adult(), truth, free, {"J": "J", "A": "A"}, "lognormal"), truth, 0.1)


def test_hierarchical_from_counts_in_size_bins():
    truth, free = {"effort": 0.35, "b": 2.0}, {"effort": [0, 1], "b": [0.5, 6]}
    bins = {"small": [0, 3], "large": [3, np.inf]}
    result = recover(jaxpop.models.hierarchical(), truth, free, {"small": "small", "large": "large"}, "poisson", bins)
    check(result, truth, 0.15)


@pytest.mark.extended
def test_hermaphrodite_from_females_and_the_share_of_males():
    truth, free = {"mean_age": 1.5, "b0": 0.4}, {"mean_age": [0.5, 6], "b0": [0.1, 1]}
    totals = {"F": "F", "share": {"column": "share", "total": "M / P"}}
    check(recover(jaxpop.models.hermaphrodite(system="reduced"), truth, free, totals, "normal"), truth, 0.1)


@pytest.mark.extended
def test_size_structured_with_a_size_at_maturity():
    truth, free = {"maturation_size": 2.4, "b": 1.8}, {"maturation_size": [1, 4], "b": [0.3, 6]}
    check(recover(jaxpop.models.size_structured(), truth, free, {"J": "J", "A": "A"}, "lognormal"), truth, 0.1)


def test_the_example_study_reads_its_simulated_counts():
    study = load(Path(__file__).parents[2] / "sweeps" / "fit_simulated.toml")
    arguments = dict(study.fit)
    box = free_parameters(study.model, arguments.pop("free"), ("",))
    (series,) = gather(study.model, [arguments.pop("data")], **arguments).series
    assert (len(box), series.output, series.values.size) == (5, "A", 58)


def test_an_equilibrium_alone_fixes_a_parameter():
    # Births balance deaths where b / (1 + c P) = m, so P = 1 / c.
    model = jaxpop.models.two_sex(
        {"max_age": np.inf, "b": 1, "m": 0.5, "c": 0.1},
        mortality="m",
        fertility="b",
        mating=1,
        competition="1 / (1 + c * P)",
    )
    result = fit(model, free={"c": [1e-3, 1]}, targets={"equilibrium_P": [50, 2]}, starts=8)
    assert result.estimates["c"] == pytest.approx(1 / 50, rel=1e-3)
    assert result.standard_errors["c"] == pytest.approx(2 / 50**2, rel=1e-3)
    assert result.intervals["c"] == pytest.approx((1 / (50 + 3.92), 1 / (50 - 3.92)), rel=1e-3)


@pytest.mark.extended
def test_a_week_of_culling_between_two_counts_is_not_stepped_over():
    """With rates free of age, log P rises at b − 1, and the cull takes c / 52 off it."""
    mortality = "1 + where(2.3 < t < 2.3 + 1 / 52, c, 0)"
    model = jaxpop.models.custom(
        {"b": 1, "c": 20}, end=40, growth=1, mortality=mortality, fertility="b", initial={"density": "exp(-s)"}
    )
    times = np.arange(1.0, 9.0)
    design = np.stack([times, (times > 2.3) / -52], 1)
    logs = design @ [0.2, 80] + np.random.default_rng(0).normal(0, 0.02, times.size)
    data, free = {"time": times, "P": np.exp(logs)}, {"b": [0.5, 2], "c": [1, 300]}
    result = fit(model, free=free, data=data, likelihood="lognormal", starts=64, profile=False)
    rise, cull = np.linalg.lstsq(design, logs)[0]
    assert result.converged and result.estimates == pytest.approx({"b": 1 + rise, "c": cull}, rel=1e-3)


@pytest.mark.extended
def test_a_yearly_birth_pulse_and_harvest():
    """Each year multiplies P by exp(−mu) (1 + b) (1 − h), and the counts fall between the two events and after them."""
    model = jaxpop.models.custom(
        {"b": 1, "h": 0.1, "mu": 0.4},
        variable="a",
        mortality="mu",
        seasons={"period": 1},
        events={"spawning": {"time": 0.25, "offspring": "b"}, "catch": {"time": 0.75, "survival": "1 - h"}},
        initial={"density": "where(a < 1, 20, 0)"},
    )
    times = np.arange(1, 13) / 2
    design = np.stack([np.ceil(times), np.floor(times)], 1)
    logs = design @ np.log([2.4, 0.7]) + np.random.default_rng(0).normal(0, 0.05, times.size)
    data, free = {"time": times, "P": 20 * np.exp(logs - 0.4 * times)}, {"b": [0.2, 5], "h": [0, 0.9]}
    result = fit(model, free=free, data=data, likelihood="lognormal", starts=64)
    gain, loss = np.exp(np.linalg.lstsq(design, logs)[0])
    assert result.converged and result.estimates == pytest.approx({"b": gain - 1, "h": 1 - loss}, rel=1e-3)


@pytest.mark.extended
def test_a_narrow_peak_of_mortality_whose_age_is_free():
    """Immigrants die only as they pass the age `at`, where the hazard adds up to `toll`."""
    mortality = "toll * exp(-((a - at) / 0.02)^2 / 2) / (0.02 * sqrt(2 * pi))"
    rates = {"growth": 1, "mortality": mortality, "fertility": 0, "immigration": 1, "initial": {"density": 0}}
    model = jaxpop.models.custom({"at": 5, "toll": 0}, variable="a", end=20, **rates)
    times = np.arange(1.0, 13)
    data = {"time": times, "P": np.minimum(times, 3.5) + np.exp(-0.7) * np.maximum(times - 3.5, 0)}
    observe, free = {"P": {"column": "P", "sd": 0.05}}, {"at": [2, 8], "toll": [0, 2]}
    result = fit(model, free=free, data=data, observe=observe, starts=64, profile=False)
    assert result.converged and result.estimates == pytest.approx({"at": 3.5, "toll": 0.7}, rel=5e-3)


def growing_immigrants():
    return jaxpop.models.custom(
        {"k": 0.3, "mu": 0.2},
        variable="a",
        mortality="mu",
        fertility=0,
        immigration=100,
        states={"L": {"birth": 0, "change": "k * (1 - L)"}},
        initial={"density": 0, "L": 0},
    )


@pytest.mark.extended
def test_counts_in_bins_of_a_state():
    """Immigrants reach the length 0.6 at the age −log(0.4) / k."""
    times, k, mu = np.linspace(1, 12, 12), 0.5, 0.3
    young = np.minimum(times, -np.log(0.4) / k)
    data = {"time": times, "short": -100 * np.expm1(-mu * young) / mu}
    data["long"] = 100 * (np.exp(-mu * young) - np.exp(-mu * times)) / mu
    bins = {"short": {"range": [0, 0.6], "state": "L"}, "long": {"range": [0.6, np.inf], "state": "L"}}
    observe = {name: {"column": name, "sd": 2} for name in bins}
    free = {"k": [0.1, 2], "mu": [0.05, 1]}
    result = fit(growing_immigrants(), free=free, data=data, observe=observe, bins=bins, starts=64, profile=False)
    assert result.converged and result.estimates == pytest.approx({"k": k, "mu": mu}, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"), [({"state": "l"}, "no state 'l'"), ({"density": "L"}, 'Write state = "L"')]
)
def test_a_bin_of_an_unknown_state_is_refused(options, message):
    with pytest.raises(jaxpop.InputError, match=message):
        gather(growing_immigrants(), [{"time": TIMES, "short": TIMES}], bins={"short": {"range": [0, 1]} | options})
