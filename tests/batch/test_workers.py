"""A sweep's searches run in worker processes, which must give the digits that this process would."""

import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import jax
import numpy as np
import pytest
from conftest import load_case

import jaxpop
from jaxpop.analysis.equilibria.balance import Balance
from jaxpop.analysis.equilibria.search import EXHAUSTIVE
from jaxpop.analysis.equilibria.steady import search_lanes
from jaxpop.analysis.lifetime.pure import quadratures_to_try
from jaxpop.batch.solver import lanes_of
from jaxpop.numerics import calling, panels
from jaxpop.numerics.interpreter import workers


@pytest.fixture
def answers(three_workers, monkeypatch):
    """What the workers send back."""
    seen, by_worker = [], workers._Request.by_own_worker

    def watched(*request):
        seen.append(answer := by_worker(*request))
        return answer

    monkeypatch.setattr(workers._Request, "by_own_worker", watched)
    return seen


@pytest.mark.parametrize("double", [True, False])
def test_a_search_has_the_same_digits_in_workers(answers, monkeypatch, double):
    model = load_case("custom_tritrophic")[0]
    with jax.enable_x64(double):
        quadrature = quadratures_to_try(model)[0]
        meshes = {name: panels.trim(marks) for name, marks in quadrature.meshes(model).items()}
        params = lanes_of(model.params, {"Rmax": np.geomspace(1e-6, 4e-4, 70)})
        search = partial(search_lanes, quadrature.problem(Balance, model), params, meshes, EXHAUSTIVE, 8, 1e-3)
        found = search()
        assert [type(each) for each in answers[-3:]] == [type(found)] * 3
        monkeypatch.setattr(workers._Request, "by_own_worker", lambda *_: None)
        jax.tree.map(partial(np.testing.assert_array_equal, strict=True), found, search())
        with workers.acting_as(workers.Role.CONFINED):
            undivided = search()
    assert len(set(found.count)) > 1 and found.count.tolist() == undivided.count.tolist()
    np.testing.assert_allclose(found.states, undivided.states, rtol=100 * np.finfo(found.states.dtype).eps)


def test_an_analysis_is_the_same_with_and_without_a_worker(answers, monkeypatch):
    model = load_case("custom_tritrophic")[0]
    monkeypatch.setattr(calling, "_NUMBERS_A_SHARE", 10**9)
    shared = jaxpop.analyze(model)
    assert [type(each).__name__ for each in answers] == ["Found"]
    monkeypatch.setattr(workers, "cores", lambda: 1)
    alone = jaxpop.analyze(model)
    assert len(answers) == 1 and len(shared["equilibria"]) > 0
    for one, other in zip(jax.tree.leaves(shared), jax.tree.leaves(alone), strict=True):
        assert one == pytest.approx(other, rel=1e-8, abs=1e-12, nan_ok=True)


def test_a_search_imports_no_jax():
    program = """if True:
        import importlib.util, sys
        sys.modules["jaxpop"] = importlib.util.module_from_spec(importlib.util.find_spec("jaxpop"))
        import jaxpop.analysis.equilibria.search, jaxpop.numerics.interpreter.playing
        sys.exit("jax" in sys.modules)
    """
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def doubled(_, x):
    return 2 * x


def test_an_interrupt_stops_the_workers_and_new_ones_take_over(answers, monkeypatch, tmp_path):
    (tmp_path / "endless.py").write_text(
        "import os, pathlib, time\n"
        "def driver(system, start):\n"
        "    pathlib.Path(__file__).with_name(f'{os.getpid()}.busy').touch()\n"
        "    time.sleep(3600)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    from endless import driver

    def interrupt_once_all_are_busy():
        while len(list(tmp_path.glob("*.busy"))) < 3:
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGUSR1)

    before, points = signal.signal(signal.SIGUSR1, signal.default_int_handler), np.arange(6.0)
    threading.Thread(target=interrupt_once_all_are_busy, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        calling.iterate_lanes(driver, doubled, None, points)
    signal.signal(signal.SIGUSR1, before)
    assert calling.call_lanes(doubled, None, points).tolist() == (2 * points).tolist()
    assert sum(answer is not None for answer in answers) == 3


def test_other_work_is_done_once_and_its_failure_is_not_hidden(answers, monkeypatch, tmp_path):
    (tmp_path / "once.py").write_text("def driver(system, start):\n    return tuple(system(start, start.argsort()))\n")
    monkeypatch.syspath_prepend(tmp_path)
    from once import driver

    done, search = [], partial(calling.iterate_lanes, driver, doubled, None, np.arange(2.0))
    with workers.meanwhile(lambda: done.append(threading.current_thread())):
        assert [search()[0].tolist() for _ in range(2)] == [[0, 2]] * 2
    assert done == [threading.current_thread()] and len(answers) == 2 and None not in answers
    with pytest.raises(ZeroDivisionError), workers.meanwhile(lambda: 1 / 0):
        search()
    assert not workers.has_other_work() and search()[0].tolist() == [0, 2]
