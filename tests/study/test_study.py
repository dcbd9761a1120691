"""Study files: what they mean, and what is said of a faulty one."""

import math
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import jaxpop
from jaxpop import InputError, ModelWarning
from jaxpop.models.template import starter
from jaxpop.study.building import MODELS
from jaxpop.study.load import load

pytestmark = pytest.mark.filterwarnings("error::jaxpop.ModelWarning")

SWEEPS = Path(__file__).parents[2] / "sweeps"
PLAIN = """\
model = "two_sex"  # Müller's counts
[parameters]
max_age = 10
b = 2
mu = 0.5
[rates]
mortality = "mu"
fertility = "b"
[initial]
density = "1"
[simulate]
times = [0, 1, 2]
[sweep]
outputs = ["R0"]
[sweep.grid]
b = { start = 1, stop = 100, num = 3, log = true }
[bifurcate]
parameter = "b"
range = [1, 3]
"""
CUSTOM = """\
model = "custom"
[structure]
variable = "x"
end = 4
[parameters]
b = 2
[integrals]
mass = "x^3"
[hierarchy.shade]
integral = "mass"
below = 0.25
[environment]
R = "1 - R - mass"
[rates]
food = "R / (1 + shade)"
growth = "food"
mortality = 0.5
fertility = "b"
immigration = "3"
[initial]
density = 1
R = 1
"""


@pytest.fixture
def write(tmp_path):
    def write(text, encoding="utf-8"):
        path = tmp_path / "study.toml"
        path.write_bytes(text.encode(encoding))
        return path

    return write


def with_table(text, rate='fertility = "b"'):
    return PLAIN.replace(rate, f'{rate.split()[0]} = "b * f(a)"') + "[tables.f]\n" + text


def test_a_study_gives_its_model_and_the_arguments_of_each_job(write):
    study = load(write(PLAIN))
    assert (study.text, study.path.name) == (PLAIN, "study.toml")
    assert study.model.params == {"max_age": 10, "b": 2, "mu": 0.5}
    assert jaxpop.reproduction_number(study.model, None) == pytest.approx(4 * (1 - math.exp(-5)), rel=1e-9)
    assert study.simulate["times"].tolist() == [0, 1, 2]
    np.testing.assert_allclose(study.sweep["grid"]["b"], [1, 10, 100])
    assert study.bifurcate == {"parameter": "b", "range": (1, 3)}
    with pytest.raises(InputError, match=r"study\.toml: there is no \[fit\] table"):
        _ = study.fit


def test_overrides_reach_parameters_and_any_other_entry(write):
    changes = {"b": np.float32(3), "simulate.rtol": 1e-6, "sweep.outputs": "trajectory", "rates.mortality": "2 * mu"}
    study = load(write(PLAIN), changes | {"bifurcate.second": "mu", "bifurcate.second_range": (0.1, 1)})
    assert study.model.params["b"] == 3
    assert study.model.rates["mortality"](study.model.params) == 1
    assert (study.sweep["rtol"], study.sweep["times"].size) == (1e-6, 3)
    assert study.bifurcate["second"] == ("mu", (0.1, 1))
    with pytest.raises(InputError, match=r"cannot set Mu: the study has no such parameter.*'mu'"):
        load(write(PLAIN), {"Mu": 1})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_loads(write, encoding):
    assert load(write(PLAIN.replace("\n", "\r\n"), encoding)).text == PLAIN


def test_a_formula_may_be_pasted_from_a_paper(write):
    model = load(write(PLAIN), {"rates.fertility": "(3 – 1) × b · (a ≤ 6)"}).model
    assert model.rates["fertility"]({"a": np.array([5, 7]), "b": 2.0}).tolist() == [4, 0]


@pytest.mark.parametrize("name", MODELS)
def test_each_model_has_a_complete_starter_and_a_sweep(write, name):
    study = load(write(starter(name)))
    assert study.model.name == name
    assert study.simulate and study.sweep and study.bifurcate
    sweep = load(SWEEPS / f"{name}.toml")
    assert sweep.model.name == name and sweep.sweep["grid"]


def test_what_a_starter_comments_out_is_valid(write):
    text = re.sub(r"(?m)^# (?=\w+ = |\[)", "", starter("custom")).replace('"mu"', '"mu + shade / 1000"')
    assert "immigration" in load(write(text)).model.rates


def test_options_reach_the_model(write):
    model = load(write(starter("hermaphrodite")), {"options.system": "reduced", "options.protandry": True}).model
    assert list(model.stages) == ["u"]
    assert model.densities["females"]["u"]({"sex_change": 0.2}) == pytest.approx(0.2)


def test_a_custom_study_holds_its_equations(write):
    model = load(write(CUSTOM)).model
    stage, (integral, below, above) = model.stages["density"], model.hierarchies["shade"]
    assert (stage.variable, stage.start({}), stage.end({})) == ("x", 0, 4)
    assert (integral, below({}), above({})) == ("mass", 0.25, 1)
    assert model.totals == ("P", "mass", "R")
    assert model.environment["R"]({"R": 0.5, "mass": 2.0}) == -1.5
    assert model.rates["immigration"]({}) == 3


def test_a_table_is_read_beside_the_study(write, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "f.csv").write_text("Age;Rate\n0;0\n2;1,5\n6;0\n")
    model = load(write(with_table("file = 'data\\f.csv'\nx = 'age'\ny = 'rate'\ninterpolate = 'step'"))).model
    assert jaxpop.reproduction_number(model, None) == pytest.approx(6 * (math.exp(-1) - math.exp(-3)), rel=1e-9)


def test_a_histogram_starts_a_run_with_its_counts(write):
    text = with_table("histogram = { edges = [1, 2, 4], counts = [30, 20] }", 'density = "1"')
    study = load(write(text), {"b": 1, "rates.fertility": 0})
    result = jaxpop.simulate(study.model, None, **study.simulate)
    np.testing.assert_allclose(result["P"], 50 * np.exp(-0.5 * np.arange(3)), rtol=2e-4)


def test_a_histogram_from_a_file_may_have_gaps(write, tmp_path):
    (tmp_path / "f.csv").write_text("from,to,n\n0,1,30\n1,3,20\n5,9,8\n")
    text = with_table('file = "f.csv"\nhistogram = { lower = "from", upper = "to", counts = "n" }', 'density = "1"')
    density = load(write(text)).model.rates["density"]({"b": 1.0, "a": np.array([0, 2, 4, 6, 9.5])})
    np.testing.assert_allclose(density, [30, 10, 0, 2, 0])


@pytest.mark.parametrize(
    ("table", "warned"),
    [
        ("x = [0, 5]\ny = [1, 2]\ninterpolate = 'linear'", True),
        ("x = [3, 10]\ny = [1, 2]\ninterpolate = 'step'", True),
        ("x = [0, 5]\ny = [1, 2]\ninterpolate = 'step'", False),
        ("x = [2, 4, 6]\ny = [0, 2, 0]\ninterpolate = 'linear'", False),
    ],
)
def test_a_table_that_falls_short_of_the_range_earns_a_warning(write, table, warned):
    with warnings.catch_warnings(record=True, action="always") as caught:
        load(write(with_table(table)))
    assert ["a runs from 0 to 10" in str(each.message) for each in caught] == [True] * warned


@pytest.mark.parametrize(
    ("change", "message"), [({"b": -1}, "rates.fertility: the value is -1"), ({"parameters.c": 1}, "no formula uses")]
)
def test_suspicious_input_earns_a_warning(write, change, message):
    with pytest.warns(ModelWarning, match=message):
        load(write(PLAIN), change)


MISTAKES = [
    ('"two_sex"', '"twosex"', "model: there is no model 'twosex'. Did you mean 'two_sex'"),
    ('model = "two_sex"', "", "model: missing"),
    ("[parameters]\n", "", "max_age: this stands outside any table"),
    ("[rates]", "[rate]", "rate: unknown key. Did you mean 'rates'"),
    ("[initial]", "[integrals]", 'integrals: the two_sex model has no such table. Remove it, or set model = "custom"'),
    ("[initial]", "[options]\nsystem = 1\n[initial]", "options.system: the two_sex model has no such option"),
    ("max_age = 10", "", "parameters.max_age: missing"),
    ("max_age = 10", "max_age = -1", "parameters.max_age: the range of a"),
    ("b = 2", "b = nan", "parameters.b: the value is NaN"),
    ("b = 2", "b = true", "parameters.b: true cannot be used"),
    ("b = 2", 'b = "2"', "parameters.b: '2' cannot be used"),
    ("b = 2", "b = [1, 2]", "parameters.b: [1, 2] cannot be used"),
    ("b = 2", "b = 2\nb = 3", "only once"),
    ("b = 2", "b = 2,5", "decimals with a point"),
    ("b = 2", "b = .5", "a digit on each side"),
    ("b = 2", "b = 2\nP = 1", "parameters.P: 'P' is already"),
    ('"mu"', "mu * a", "`mortality = mu * a`. Put a formula or a name in quotation marks"),
    ('"mu"', "“mu”", "curly quotation marks"),
    ('"mu"', '"nu"', "rates.mortality: unknown name 'nu'"),
    ('"mu"', '"mu * P"', "rates.mortality: 'P' cannot be used here"),
    ('"mu"', '"mu.real"', "rates.mortality: that is not arithmetic"),
    ('"mu"', '"sqrt(mu - a)"', "rates.mortality: the value is NaN"),
    ('"mu"', "nan", "rates.mortality: the value is NaN"),
    ('"mu"', "[1]", "rates.mortality: [1] cannot be used"),
    ("mortality =", "mortalty =", "rates.mortalty: the two_sex model has no such entry. Did you mean 'mortality'"),
    ('fertility = "b"', "", "rates.fertility: missing"),
    ('density = "1"', 'density = "-1"', "initial.density: the value is -1"),
    ("[0, 1, 2]", "[0, 2, 1]", "simulate.times: these must rise"),
    ("[0, 1, 2]", "[-1, 2]", "simulate.times: a run starts at 0"),
    ("[0, 1, 2]", "[0, nan]", "simulate.times: the value is NaN"),
    ("[0, 1, 2]", "[]", "simulate.times: the list has 0 entries"),
    ("[0, 1, 2]", "50", "simulate.times: 50 cannot be used"),
    ("[0, 1, 2]", "[0, 1]\nrtol = 0", "simulate.rtol: 0.0 is out of range"),
    ("[0, 1, 2]", '[0, 1]\ntotals = ["p"]', "simulate.totals: there is no total 'p'. Did you mean 'P'"),
    ("[0, 1, 2]", '[0, 1]\nengine = "cohort"', "Did you mean 'cohorts'"),
    ("times =", "time =", "simulate.time: unknown key. Did you mean 'times'"),
    ('["R0"]', '["r0"]', "sweep.outputs: there is no output 'r0'. Did you mean 'R0'"),
    ('["R0"]', '["R0"]\nwrt = ["c"]', "sweep.wrt: there is no parameter 'c'"),
    ("b = {", "B = {", "sweep.grid.B: there is no such parameter"),
    ("num = 3", "num = 2.5", "sweep.grid.b.num: 2.5 cannot be used"),
    ("num = 3", "num = 1e12", "sweep.grid.b.num: 1e+12 cannot be used"),
    ("num = 3", "step = 3", "sweep.grid.b.step: unknown key"),
    ("num = 3, log = true }", "num = 1e6 }\nmu = { start = 0, stop = 1, num = 1e6 }", "1,000,000,000,000 points"),
    ("start = 1,", "start = 0,", "sweep.grid.b.log: a logarithmic axis cannot reach 0"),
    ("stop = 100", "stop = 1", "sweep.grid.b: 1 occurs more than once"),
    ("[1, 3]", "[3, 1]", "bifurcate.range: [3, 1] is no range"),
    ("[1, 3]", "[1, inf]", "bifurcate.range: the value is infinite"),
    ("[1, 3]", '[1, 3]\nsecond = "mu"', "bifurcate.second_range: missing"),
    ("[1, 3]", '[1, 3]\nsecond = "b"', "bifurcate.second: 'b' is already the first"),
]
CUSTOM_MISTAKES = [
    ("immigration", "imigration", "rates.imigration: nothing uses this rate. Did you mean 'immigration'"),
    ("immigration", "start", "rates.start: this name is reserved"),
    ("growth", "groth", "rates.growth: missing"),
    (" / (1 + shade)", "", "hierarchy.shade: no rate uses"),
    ('"mass"', '"Mass"', "hierarchy.shade.integral: there is no integral 'Mass'"),
    ("end = 4", "stop = 4", "structure.stop: unknown key"),
    ("R = 1", "", "initial.R: the environment variable"),
]
TABLE_MISTAKES = [
    ("x = [0, 1]\ny = [1, 2]", "tables.f.interpolate: missing"),
    ("x = [1, 0]\ny = [1, 2]\ninterpolate = 'step'", "tables.f: x must rise"),
    ("file = 'none.csv'", "none.csv does not exist"),
    ('file = "data\\table.csv"', "Write / in place of"),
    ("histogram = { edges = [0, 1], counts = [1, 2] }", "tables.f.histogram.counts: there are 2 counts"),
    ("histogram = { edges = [0, 2, 1], counts = [1, 2] }", "tables.f.histogram.edges: the bins"),
    ("[tables.exp]", "tables.f.x: missing"),
]
FAULTY = [
    *((PLAIN.replace(right, wrong, 1), message) for right, wrong, message in MISTAKES),
    *((CUSTOM.replace(right, wrong, 1), message) for right, wrong, message in CUSTOM_MISTAKES),
    *((with_table(table), message) for table, message in TABLE_MISTAKES),
    (PLAIN + "[tables.exp]", "tables.exp: a formula could not call this"),
    (starter("hermaphrodite").replace('"complete"', '"full"'), "options.system: 'full' is not a system"),
    (starter("hermaphrodite").replace('= "1 - exp(-a', '= "exp(-a'), "rates.sex_change: the value is"),
    (starter("size_structured").replace("max_size = 6", "max_size = 1"), "parameters.maturation_size: it must"),
]


@pytest.mark.filterwarnings("ignore::jaxpop.ModelWarning")
@pytest.mark.parametrize(("text", "message"), FAULTY, ids=[message[:40] for _, message in FAULTY])
def test_a_mistake_gets_one_line_that_names_the_file_and_the_key(write, text, message):
    path = write(text)
    with pytest.raises(InputError) as caught:
        load(path)
    assert str(caught.value).startswith(f"{path}: ")
    assert message in str(caught.value) and "\n" not in str(caught.value)


@pytest.mark.parametrize("text", [PLAIN, CUSTOM])
def test_a_value_of_the_wrong_type_is_refused_under_every_key(write, text):
    lines = text.splitlines()
    for number, line in enumerate(lines):
        for wrong in ("1979-05-27", "[[]]", "{ x = {} }", "true") if " = " in line else ():
            changed = [*lines[:number], f"{line.split()[0]} = {wrong}", *lines[number + 1 :]]
            with pytest.raises(InputError, match=line.split()[0]):
                load(write("\n".join(changed)))


def test_a_formula_cannot_run_code(write, tmp_path):
    trace = tmp_path / "trace"
    with pytest.raises(InputError, match="unknown function 'open'"):
        load(write(PLAIN), {"rates.mortality": f"open({str(trace)!r}, 'w')"})
    assert not trace.exists()
