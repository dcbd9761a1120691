"""The one view that searches have of a model: a few equations in a few unknowns, evaluated on a mesh."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxpop.analysis.lifetime.paths import Meshes, Path
from jaxpop.analysis.lifetime.unknowns import bare_state
from jaxpop.core.geometry import untie
from jaxpop.core.model import Model, Params
from jaxpop.core.peaks import with_located_shoulders
from jaxpop.numerics import panels
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.calling import call_lanes, iterate_lanes
from jaxpop.numerics.flow import HOST, TRACED
from jaxpop.numerics.interpreter.playing import Driver
from jaxpop.numerics.newton import Count, Matrix, Vector
from jaxpop.numerics.pushforward import pushforward
from jaxpop.numerics.tracing import value_and_jacobian

Point = Float[Either, " unknown"]
Offsets = Float[Either, " feature"]  # of the rates' narrow features in the totals: see `core.features`
Marks = tuple[tuple[float, ...], ...]  # a fixed mesh for each stage
_MOST_SEPARATE = 4  # parameters whose derivatives are taken one by one, and not as lanes


class Evaluation(NamedTuple):
    mismatch: Point
    totals: dict[str, Float[Either, ""]]
    paths: dict[str, Path]
    parts: dict[str, Float[Either, "integral panel node"]]  # what each stage's nodes add to those that matter
    offsets: Offsets | None = None

    @property
    def outputs(self) -> "Outputs":
        return Outputs(self.mismatch, self.totals, self.offsets)


class Outputs(NamedTuple):
    """Values, or their derivatives along a last axis."""

    mismatch: Float[Either, "unknown ..."]
    totals: dict[str, Float[Either, "..."]]
    offsets: Offsets | None = None

    @property
    def rows(self) -> Float[Either, "row ..."]:
        """What a search reads: the mismatch, and below it the offsets."""
        return self.mismatch if self.offsets is None else jnp.concatenate([self.mismatch, self.offsets])


class System(Protocol):
    """Equations at one set of parameters."""

    def evaluate(self, unknowns: Point, meshes: Meshes, /) -> Evaluation: ...


Family = Callable[[Model, Params, bool], System]  # the flag says whether growth may stall


class Problem(NamedTuple):
    """All that is fixed when the equations are traced. Without `marks`, the meshes are an argument."""

    family: Family
    model: Model
    stalls: bool
    marks: Marks | None = None

    def evaluate(self, point: Sequence[Array], params: Params, meshes: Meshes | None = None) -> Evaluation:
        meshes = self.meshes() if meshes is None else meshes
        return self.family(self.model, untie(self.model, params), self.stalls).evaluate(point, meshes)

    def outputs(self, point: Point, params: Params, meshes: Meshes | None = None) -> Outputs:
        return _outputs(self, list(point), params, meshes)

    def meshes(self) -> dict[str, np.ndarray]:
        assert self.marks is not None
        return {name: np.array(own) for name, own in zip(self.model.stages, self.marks, strict=True)}

    def halved(self) -> "Problem":
        assert self.marks is not None
        return self._replace(marks=tuple(tuple(panels.cut(np.array(own)).tolist()) for own in self.marks))


@partial(jax.jit, static_argnums=0)
def _outputs(problem: Problem, point: list[Array], params: Params, meshes: Meshes | None) -> Outputs:
    """Jitted so that all derivatives share one trace."""
    return problem.evaluate(point, params, meshes).outputs


def with_slopes(
    static: tuple[Problem, tuple[str, ...]], point: Point, params: Params, meshes: Meshes | None = None
) -> tuple[Outputs, Outputs]:
    """The outputs, and their derivatives by the unknowns and then by the named parameters."""
    problem, names = static
    # One at a time, each derivative costs only the part of the model that it touches.
    one = np.ones((), point.dtype)
    value, columns = _pushed(
        problem, point, params, meshes, names, [{at: one} for at in range(len(point) + len(names))]
    )
    return value, jax.tree.map(lambda *each: jnp.stack(each, -1), *columns)


def _along(problem: Problem, direction: tuple[Point, Params], point: Point, params: Params, meshes: Meshes) -> Outputs:
    tangents = dict(enumerate([*direction[0], *direction[1].values()]))
    return _pushed(problem, point, params, meshes, tuple(direction[1]), [tangents])[1][0]


def _pushed(
    problem: Problem,
    point: Point,
    params: Params,
    meshes: Meshes | None,
    names: tuple[str, ...],
    directions: list[dict],
) -> tuple[Outputs, list[Outputs]]:
    """Directions count the unknowns and then the named parameters."""
    size = len(point)

    def evaluate(*arguments: PyTree[Array]) -> Outputs:
        *scalars, params, meshes = arguments
        return _outputs(problem, scalars[:size], params | dict(zip(names, scalars[size:], strict=True)), meshes)

    return pushforward(evaluate, [*point, *(params[name] for name in names), params, meshes], directions)


def linearised_rows(
    problem: Problem, point: Point, params: Params, meshes: Meshes | None = None
) -> tuple[Float[Either, " row"], Float[Either, "row unknown"]]:
    values, slopes = with_slopes((problem, ()), point, params, meshes)
    return values.rows, slopes.rows


class TracedEquations:
    """One point, inside a trace. Nothing carries derivatives by the parameters."""

    flow = TRACED

    def __init__(self, problem: Problem, params: Params) -> None:
        self.model, self._problem = problem.model, problem
        self.params = with_located_shoulders(TRACED.call, self.model, jax.lax.stop_gradient(params))

    def evaluate(self, point: Point, meshes: Meshes) -> Evaluation:
        return self._problem.evaluate(point, self.params, meshes)  # type: ignore[arg-type]

    def outputs(self, point: Point, meshes: Meshes) -> Outputs:
        return self.evaluate(point, meshes).outputs

    def linearise(self, point: Point, meshes: Meshes) -> tuple[Point, Array]:
        return value_and_jacobian(lambda moved: self.evaluate(moved, meshes).mismatch, point)

    def linearise_lanes(self, meshes: Meshes, states: Vector, lanes: Count) -> tuple[Vector, Matrix]:
        """Lane by lane, so that XLA finds the same kernels in every caller, and compiles them once."""

        def rows(state: Point) -> tuple[Point, Array]:
            return value_and_jacobian(lambda moved: self._problem.outputs(moved, self.params, meshes).rows, state)

        if lanes.size > 1:
            return jax.tree.map(lambda each: jnp.moveaxis(each, 0, -1), jax.lax.map(rows, states.T))
        mismatch, jacobian = rows(states[:, 0])
        return mismatch[..., None], jacobian[..., None]

    def bare(self) -> Vector:
        return bare_state(self.model, self.params)[:, None]


class HostEquations:
    """One point, from Python. Meshes are padded to a few sizes, so that few kernels serve every question."""

    flow = HOST

    def __init__(self, problem: Problem, params: Params) -> None:
        self.model, self._problem = problem.model, problem._replace(marks=None)
        self.params = with_located_shoulders(HOST.call, self.model, params)

    def evaluate(self, point: Point, meshes: Meshes) -> Evaluation:
        return HOST.call(Problem.evaluate, self._problem, point, self.params, panels.standard(meshes))

    def outputs(self, point: Point, meshes: Meshes) -> Outputs:
        meshes = panels.standard(meshes)
        if all(marks.size > panels.SMALLEST + 1 for marks in meshes.values()):  # `measure` has traced that already
            return self.evaluate(point, meshes).outputs
        return HOST.call(Problem.outputs, self._problem, point, self.params, meshes)

    def linearise(self, point: Point, meshes: Meshes) -> tuple[Point, Array]:
        values, slopes = self._rows(point, meshes)
        return values[: len(point)], slopes[: len(point)]

    def _rows(self, point: Point, meshes: Meshes) -> tuple[Float[Either, " row"], Float[Either, "row unknown"]]:
        return HOST.call(linearised_rows, self._problem, point, self.params, panels.standard(meshes))

    def linearise_lanes(self, meshes: Meshes, states: Vector, lanes: Count) -> tuple[Vector, Matrix]:
        mismatch, jacobian = zip(*(self._rows(state, meshes) for state in states.T), strict=True)
        return np.stack(mismatch, -1), np.stack(jacobian, -1)

    def iterate(self, driver: Driver, start: Vector, meshes: Meshes) -> PyTree[np.ndarray]:
        """driver(linearise_lanes, start), in a form that a worker can take."""
        shared = jax.tree.map(lambda x: np.asarray(x)[..., None], (self.params, panels.standard(meshes)))
        return iterate_lanes(driver, linearised_rows, self._problem, start, *shared)

    def with_slopes(self, point: Point, meshes: Meshes, names: tuple[str, ...]) -> tuple[Outputs, Outputs]:
        return HOST.call(with_slopes, (self._problem, names), point, self.params, panels.standard(meshes))

    def slopes(self, point: Point, meshes: Meshes, names: tuple[str, ...]) -> Outputs:
        """Partial derivatives by the unknowns and then by the named parameters."""
        if len(names) <= _MOST_SEPARATE:
            return self.with_slopes(point, meshes, names)[1]
        basis = np.eye(len(point) + len(names), dtype=point.dtype)
        directions = basis[: len(point)], dict(zip(names, basis[len(point) :], strict=True))
        shared = jax.tree.map(lambda x: np.asarray(x)[..., None], (point, self.params, panels.standard(meshes)))
        return call_lanes(_along, self._problem, directions, *shared)

    def bare(self) -> Vector:
        return HOST.call(bare_state, self.model, self.params)[:, None]


Equations = TracedEquations | HostEquations
