"""How states, stages, seasons and events are written, and what is said when they are written wrongly."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop
from jaxpop import InputError, Lookup, Stage
from jaxpop.core.scope import empty
from jaxpop.core.validity import check_values
from jaxpop.models import custom, two_sex
from jaxpop.models.template import starter

LIFE = {"variable": "a", "mortality": 0.1, "fertility": "y"}
STATE = {"y": {"birth": 1, "change": 0}}
COMMUNITY = """
model = "custom"
[parameters]
K = 50
[states]
L = { birth = 1, change = "1 / (1 + larvae / K)" }
[stages.larvae]
variable = "a"
inflow = "eggs"
mortality = "0.1 + 0.05 * hunters"
until = "L >= 3"
[stages.adults]
variable = "a"
inflow = "larvae"
mortality = 0.5
fertility = "L"
states.L = { birth = "L / 2", change = 0 }
[stages.hunters]
variable = "s"
inflow = "young"
growth = 2
mortality = 0.3
fertility = "0.01 * mass"
[integrals]
mass = { larvae = "L^3" }
[rates]
births = { eggs = "eggs_offspring / (1 + adults / K)" }
[[newborns]]
stage = "larvae"
share = 0.25
[[newborns]]
stage = "larvae"
share = 0.75
L = 2
"""


def loaded(tmp_path, text):
    (path := tmp_path / "study.toml").write_text(text, encoding="utf-8")
    return jaxpop.load(path)


def test_a_study_holds_stages_species_and_kinds_of_newborn(tmp_path):
    model = loaded(tmp_path, COMMUNITY).model
    assert list(model.stages) == ["larvae", "larvae 2", "adults", "adults 2", "hunters"]
    assert model.outputs == ("births", "eggs", "young", "P", "larvae", "adults", "hunters", "mass")
    assert list(model.integrals["mass"]) == ["larvae", "larvae 2"] and model.stages["adults 2"].inflow == "larvae 2"
    scope = empty(model, model.params, {})
    assert [(model.stages[name].share(scope), scope.entering(name)["L"]) for name in model.integrals["mass"]] == [
        (0.25, 1),
        (0.75, 2),
    ]
    assert scope.entering("adults", scope.at("larvae", 5.0, states={"L": 3.0})) == {"L": 1.5}


def test_the_energy_budget_starter_is_complete(tmp_path):
    study = loaded(tmp_path, starter("deb"))
    assert study.simulate and study.sweep and study.bifurcate and study.model.state_names == ("e", "L", "U")
    assert len(loaded(tmp_path, re.sub(r"(?m)^# (?=L = |\[)", "", starter("deb"))).model.stages) == 3


def test_the_new_words_may_still_name_helpers_and_parameters(tmp_path):
    helpers = {"states": 2, "events": "period", "seasons": lambda a: a, "newborns": 1}
    model = custom(
        {"period": 3}, variable="a", mortality=1, fertility="states * events * seasons * newborns", **helpers
    )
    assert not model.tracks_individuals and jaxpop.reproduction_number(model) == pytest.approx(6)
    text = 'model = "custom"\n[rates]\ngrowth = 1\nmortality = "states"\nfertility = "events"\nstates = 2\nevents = 6'
    assert jaxpop.reproduction_number(loaded(tmp_path, text).model) == pytest.approx(3)


def test_formulas_keep_their_values_when_thresholds_are_held_on_their_own_sides():
    tables = {"line": Lookup([0, 1, 2], [1, 3, 2]), "stair": Lookup([0, 1, 2], [4, 5, 7], "step")}
    text = "line(y) + stair(z - y) + min(y, 2, z) * max(abs(y - 1), z) + (0 < y <= z or not z >= 1) + (y > a)"
    states = {"y": {"birth": 0, "change": jaxpop.rate(text, tables=tables)}, "z": {"birth": 0, "change": 0}}
    model = custom({}, states=states, **LIFE)
    thresholds, scope, rate = (
        model.thresholds["density"],
        empty(model, {}, {}),
        model.stages["density"].states["y"].change,
    )
    values = dict(zip("yz", jnp.asarray(np.random.default_rng(0).integers(-4, 12, (2, 300)) / 4), strict=True))
    here = scope.at("density", 0.5, states=values)
    sides = thresholds.held(thresholds.sides(thresholds.gaps(here, (300,))))
    np.testing.assert_allclose(rate(scope.at("density", 0.5, states=values, sides=sides)), rate(here), atol=1e-14)


def with_newborns(newborns):
    return check_values(custom({}, states=STATE, newborns=newborns, **LIFE))


MISTAKES = [
    (lambda: custom({}, states={"y": {"change": 1}}, **LIFE), "states.y.birth: missing. Give"),
    (lambda: custom({}, states={"y": {"birth": 1}}, **LIFE), "states.y.change: missing. Give"),
    (lambda: custom({}, states={"y": {"birth": 1, "chnage": 0}}, **LIFE), "Did you mean 'change'"),
    (lambda: custom({}, states={"y": 1}, **LIFE), "states.y: 1 is not a state"),
    (lambda: custom({}, states={"y": {"birth": "y", "change": 0}}, **LIFE), "states.y.birth: .* Break the loop"),
    (lambda: custom({}, states=STATE, initial={"density": 1}, **LIFE), "initial.y: the founders have no value"),
    (lambda: custom({"y": 1}, states=STATE, **LIFE), "parameters.y: 'y' is already a state.*Rename"),
    (lambda: custom({}, states=STATE, y=2, **LIFE), "states.y: 'y' is already a state.*Rename"),
    (lambda: custom({}, states=STATE, environment={"R": "y"}, initial={"R": 1}, **LIFE), "environment.R: 'y' cannot"),
    (lambda: custom({}, states=STATE, **LIFE | {"fertility": lambda y: 1.0 * (y > 1)}), "comparison as a formula"),
    (lambda: custom({}, states=STATE, **LIFE | {"fertility": "floor(y)"}), "fertility: mod and floor .* state 'y'"),
    (lambda: custom({}, states=STATE, hierarchies={"E": jaxpop.Hierarchy("P")}, **LIFE), "hierarchy.E: a hierarchy"),
    (lambda: custom({}, states=STATE, stages={"s": Stage("a", fertility=1, until="y")}), "a formula that compares"),
    (lambda: with_newborns([{"share": 0.5}, {"share": 0.6}]), "add up to 1"),
    (lambda: with_newborns([{"x": 1}]), "newborns.x: this is not a state"),
    (lambda: with_newborns({"y": {"range": [0, 9], "density": "exp(-9 * y)", "nodes": 3}}), "Raise its `nodes`"),
    (lambda: two_sex(events={"cull": {"survival": 0.5}}), "events.cull.time: missing"),
    (lambda: two_sex(events={"cull": {"time": 1}}), "events.cull: nothing happens"),
    (lambda: two_sex(events={"cull": {"time": "P", "survival": 0.5}}), "events.cull.time: 'P' cannot be used"),
    (lambda: two_sex(events={"cull": {"time": 1, "set": {"R": 0}}}), "events.cull.set.R: unknown key"),
    (lambda: two_sex(seasons={"length": 1}), "seasons.length: unknown key"),
    (lambda: jaxpop.life_history(two_sex(), None, [-1]), "ages: give"),
]


@pytest.mark.parametrize(("mistake", "advice"), MISTAKES, ids=[advice for _, advice in MISTAKES])
def test_the_message_names_the_key_and_the_fix(mistake, advice):
    with pytest.raises(InputError, match=advice):
        mistake()
