"""Random models with exact answers, in random units. None may come back wrong and unflagged, and few may be refused.

Each family is compiled once, and a draw is a set of its parameters. Windows and peaks are as narrow as 1/5,000 of the
horizon or the range. For a longer run, with the counts: DRAWS=1000 pytest -s -m "" tests/test_exact_draws.py
"""

import os
import warnings
from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from conftest import extended
from scipy.special import erf, erfcx

import jaxpop

DRAWS = int(os.environ.get("DRAWS", 100))  # in each sweep
SINGLE_CALLS = max(DRAWS // 25, 2)
NARROWEST = 1 / 5000
SHARES = np.array([0, 0.13, 0.5, 0.81, 1])  # of the horizon, at which totals are compared


def log_uniform(rng, low, high, count=DRAWS):
    return np.exp(rng.uniform(np.log(low), np.log(high), count))


def verdict(name, misses, refused):
    """`misses` holds each draw's error as a multiple of what is promised."""
    wrong = np.flatnonzero(~refused & ~(misses <= 1))
    worst = misses[~refused].max()
    print(f"\n{name}: {misses.size} draws, {wrong.size} wrong, {refused.sum()} refused, worst {worst:.2g}")
    assert not wrong.size, dict(zip(wrong.tolist(), misses[wrong].tolist(), strict=True))
    assert refused.mean() < 0.02, np.flatnonzero(refused)


def swept(model, draws, **settings):
    with warnings.catch_warnings(action="ignore", category=jaxpop.ModelWarning):
        return jaxpop.sweep(model, pd.DataFrame(draws), **settings)


def one_by_one(solve, draws, shape=()):
    """Results of single calls, with NaN for those that raise."""
    results = np.full((SINGLE_CALLS, *shape), np.nan)
    for index in range(SINGLE_CALLS):
        try:
            results[index] = solve({name: float(values[index]) for name, values in draws.items()})
        except jaxpop.SolverError:
            continue
    return results


# Rates that are free of age. Each event has a time `at`, a `width` and a total `dose`; a season also has a `period`.


def time_in_season(t, opens, length, period):
    def since_opening(t):
        return np.floor((t - opens) / period) * length + np.minimum((t - opens) % period, length)

    return since_opening(t) - since_opening(0)


def jumps_log_growth(t, at, width, dose, period, phase, share, catch, brood, **_):
    cull = dose * np.clip((t - at) / width, 0, 1)
    hunting = catch * time_in_season(t, phase * period, share * period, period) / share
    breeding = brood * time_in_season(t, (0.25 - share / 2) * period, share * period, period) / share
    return breeding - cull - hunting


def pulses_log_growth(t, at, width, dose, period, phase, share, catch, brood, horizon, **_):
    die_off = dose * (erf((t - at) / width) + erf(at / width)) / 2
    boom = brood * horizon * (np.arctan((t / horizon - phase) / share) + np.arctan(phase / share)) / np.pi
    spray = dose / 2 * -np.expm1(-np.maximum(t - 0.7 * at, 0) / width)
    return boom - die_off - spray - catch * (t + period / (2 * np.pi) * np.sin(2 * np.pi * t / period))


def combined_log_growth(t, at, width, dose, period, phase, share, catch, brood, **_):
    die_off = dose * (np.tanh((t - at) / width) + np.tanh(at / width)) / 2
    half = np.maximum(share, 0.05) * period / 2
    return brood * t - die_off - catch * time_in_season(t, period / 8 - half, 2 * half, period)


def pulsed_mortality(t, base, at, width, dose, period, catch):
    die_off = dose * jnp.exp(-(((t - at) / width) ** 2)) / (width * jnp.sqrt(jnp.pi))
    spray = jnp.where(t > 0.7 * at, dose / (2 * width) * jnp.exp((0.7 * at - t) / width), 0)
    return base + die_off + spray + catch * (1 + jnp.cos(2 * jnp.pi * t / period))


def pulsed_fertility(t, base, phase, share, brood, horizon):
    return base + brood / (jnp.pi * share * (1 + ((t / horizon - phase) / share) ** 2))


IN_TIME = {
    "jumps": (
        jumps_log_growth,
        "base + where(at < t < at + width, dose / width, 0)"
        " + where(mod(t / period - phase, 1) < share, catch / share, 0)",
        "base + where(sin(2 * pi * t / period) > cos(pi * share), brood / share, 0)",
    ),
    "pulses": (pulses_log_growth, pulsed_mortality, pulsed_fertility),
    "combined": (
        combined_log_growth,
        "base + 2 * dose / width / (exp((t - at) / width) + exp((at - t) / width))^2"
        " + catch * (sin(2 * pi * t / period) + cos(2 * pi * t / period) > sqrt(2) * cos(pi * max(share, 0.05)))",
        "base + brood",
    ),
}


def draws_in_time(seed, horizon):
    rng = np.random.default_rng(seed)
    return {
        "horizon": np.full(DRAWS, horizon),
        "founders": log_uniform(rng, 1e-6, 1e12),
        "base": log_uniform(rng, 0.01, 3) / horizon,
        "at": rng.uniform(0, 1, DRAWS) * horizon,
        "width": log_uniform(rng, NARROWEST, 0.2) * horizon,
        "dose": log_uniform(rng, 1e-3, 5),
        "period": log_uniform(rng, 0.02, 1.5) * horizon,
        "phase": rng.uniform(0, 1, DRAWS),
        "share": log_uniform(rng, NARROWEST, 0.5),
        "catch": log_uniform(rng, 1e-3, 3) / horizon,
        "brood": log_uniform(rng, 1e-3, 2) / horizon,
    }


@cache
def model_in_time(family, horizon):
    """Nobody reaches the end of the range, which is infinite for the longest horizon."""
    _, mortality, fertility = IN_TIME[family]
    return jaxpop.models.custom(
        {name: float(np.median(values)) for name, values in draws_in_time(0, horizon).items()},
        variable="a",
        end=np.inf if horizon > 1000 else 2 * horizon,
        growth=1,
        mortality=mortality,
        fertility=fertility,
        initial={"density": "where(a < horizon / 2, 2 * founders / horizon, 0)"},
    )


def exact_in_time(family, draws, times):
    return draws["founders"][:, None] * np.exp(IN_TIME[family][0](times[:, None], **draws)).T


@pytest.mark.parametrize(
    "case",
    [
        ("jumps", 20.0, "auto"),
        *extended(
            ("pulses", 0.02, "auto"),
            ("combined", 7300.0, "auto"),
            ("jumps", 3e7, "cohorts"),
            ("pulses", 20.0, "cohorts"),
        ),
    ],
    ids=str,
)
def test_events_in_time(case):
    family, horizon, engine = case
    model, draws, times = model_in_time(family, horizon), draws_in_time(round(100 * horizon), horizon), SHARES * horizon
    settings = {"times": times, "totals": ["P"], "engine": engine}
    exact = exact_in_time(family, draws, times)
    result = swept(model, draws, outputs=["trajectory"], **settings)
    alone = one_by_one(lambda own: jaxpop.simulate(model, own, **settings)["P"], draws, times.shape)
    got, exact = np.concatenate([result["P"], alone]), np.concatenate([exact, exact[:SINGLE_CALLS]])
    refused = np.append(result["status"] != 0, np.isnan(alone).all(1))
    verdict(case, abs(got - exact).max(1) / (1e-4 * exact.max(1)), refused)


@pytest.mark.extended
def test_derivatives_by_the_times_of_events():
    """They are promised to 100 times rtol, of their own peak plus that of a response of elasticity 1."""
    draws, times, wrt = draws_in_time(1, 20.0), SHARES * 20, ["at", "period", "share"]
    result = swept(model_in_time("jumps", 20.0), draws, outputs=["trajectory"], times=times, totals=["P"], wrt=wrt)
    peak, misses = exact_in_time("jumps", draws, times).max(1), []
    for name in wrt:
        up, down = (exact_in_time("jumps", draws | {name: draws[name] * (1 + h)}, times) for h in (1e-8, -1e-8))
        exact = (up - down) / (2e-8 * draws[name][:, None])
        error = abs(result["P_sensitivity"].sel(wrt=name).values - exact).max(1)
        misses.append(error / (1e-2 * (abs(exact).max(1) + peak / draws[name])))
    verdict("derivatives", np.max(misses, 0), result["status"].values != 0)


# A peak in age. Crowding divides fertility by 1 + P / capacity, so the one equilibrium is at P = capacity (R0 − 1).

PEAK = "exp(-((a - at) / width)^2) / (width * sqrt(pi))"


def breeding_r0(mu, at, width, base, dose, end, **_):
    def beyond(age):
        """The integral of the peak times survival from this age on."""
        past = (age - at) / width
        x = past + mu * width / 2
        tail = erfcx(abs(x)) * np.exp(-(past**2) - mu * age) / 2
        return np.where(x > 0, tail, np.exp((mu * width / 2) ** 2 - mu * at) - tail)

    return base * -np.expm1(-mu * end) + dose * np.exp(mu * at) * (beyond(0) - beyond(np.minimum(end, 1e3 / mu)))


def dying_r0(mu, at, width, base, dose, end, **_):
    return base * -np.expm1(-mu * end - dose * (erf((end - at) / width) + erf(at / width)) / 2)


def python_fertility(a, P, mu, at, width, base, dose, capacity):
    peak = jnp.exp(mu * at - ((a - at) / width) ** 2) / (width * jnp.sqrt(jnp.pi))
    return (base * mu + dose * peak) / (1 + P / capacity)


IN_AGE = {
    "breeding": (breeding_r0, "mu", f"(base * mu + dose * exp(mu * at) * {PEAK}) / (1 + P / capacity)"),
    "breeding for ever": (breeding_r0, "mu", python_fertility),
    "dying": (dying_r0, f"mu + dose * {PEAK}", "base * mortality / (1 + P / capacity)"),
}


@pytest.mark.parametrize("family", ["breeding", *extended("breeding for ever", "dying")])
def test_peaks_in_age(family):
    rng, (exact_r0, mortality, fertility) = np.random.default_rng(len(family)), IN_AGE[family]
    span, is_endless = log_uniform(rng, 1e-3, 1e5), family == "breeding for ever"
    draws = {
        "mu": log_uniform(rng, *((3, 10) if is_endless else (0.1, 10))) / span,
        "at": rng.uniform(0, 1, DRAWS) * span,
        "width": log_uniform(rng, NARROWEST, 0.2) * span,
        "base": log_uniform(rng, *((0.5, 20) if family == "dying" else (1e-3, 3))),
        "dose": log_uniform(rng, 1e-3, 20),
        "capacity": log_uniform(rng, 1e-6, 1e12),
    } | ({} if is_endless else {"end": span})
    model = jaxpop.models.custom(
        {name: values[0] for name, values in draws.items()},
        variable="a",
        end=np.inf if is_endless else "end",
        growth=1,
        mortality=mortality,
        fertility=fertility,
    )

    def alone(own):
        found = jaxpop.equilibria(model, own)
        return jaxpop.reproduction_number(model, own), found.count, np.nan_to_num(found["P"]).sum()

    result = swept(model, draws, outputs=["R0", "equilibria"])
    columns = [result["R0"], result["n_equilibria"], result["equilibrium_P"].fillna(0).sum("equilibrium")]
    single = one_by_one(alone, draws, (3,))
    r0, count, total = np.concatenate([np.transpose(columns), single]).T
    exact, capacity = (np.append(v, v[:SINGLE_CALLS]) for v in (exact_r0(**{"end": np.inf} | draws), draws["capacity"]))
    # An equilibrium is held to the error that the promised one in R0 would cause.
    errors = np.maximum(abs(r0 - exact), abs(total / capacity - np.maximum(exact - 1, 0))) / exact
    refused = np.append(result["status"] != 0, np.isnan(single[:, 0]))
    verdict(family, np.where(count == (exact > 1), errors / 1e-6, np.inf), refused)


# A peak in the total. A newborn leaves base + dose × peak offspring, so each flank has an equilibrium or none has.


@pytest.mark.parametrize("rate", ["fertility", *extended("mortality")])
def test_peaks_in_a_total(rate):
    rng, gain = np.random.default_rng(len(rate) + ord(rate[0])), "(base + dose * exp(-((P - at) / width)^2))"
    at = log_uniform(rng, 1e-6, 1e12)
    draws = {
        "mu": log_uniform(rng, 1e-3, 1e3),
        "at": at,
        "width": log_uniform(rng, NARROWEST, 0.2) * at,
        "base": rng.uniform(0.1, 0.9, DRAWS),
        "dose": log_uniform(rng, 0.1, 10),
    }
    rates = {"fertility": f"mu * {gain}" if rate == "fertility" else "mu"}
    rates["mortality"] = "mu" if rate == "fertility" else f"mu / {gain}"
    first = {name: values[0] for name, values in draws.items()}
    model = jaxpop.models.custom(first, variable="a", end=np.inf, growth=1, **rates)

    result = swept(model, draws, outputs=["equilibria"], max_equilibria=2)
    single = one_by_one(lambda own: np.nan_to_num(jaxpop.equilibria(model, own, max_equilibria=2)["P"]), draws, (2,))
    got = np.concatenate([result["equilibrium_P"].fillna(0), single])
    with np.errstate(invalid="ignore"):
        flank = draws["width"] * np.sqrt(np.log(draws["dose"] / (1 - draws["base"])))
    exact = np.nan_to_num(np.stack([at - flank, at + flank], 1))
    exact, at = (np.concatenate([each, each[:SINGLE_CALLS]]) for each in (exact, at))
    verdict(rate, abs(got - exact).max(1) / (5e-7 * at), np.append(result["status"] != 0, np.isnan(single[:, 0])))
