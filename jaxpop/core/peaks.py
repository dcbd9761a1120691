"""Finds the narrow peaks and steep steps of rates along age or size, and gives each a pair of breaks around it.

Two meshes that both miss a feature agree, so each curve in a rate is first sampled densely. A feature is a place where
the slope f′ is steepest, with the width w = sqrt(2 f′ / f‴): the standard deviation of a Gaussian, or the w of
tanh(x / w). Its breaks are functions of the parameters, so they follow it through a sweep or a fit.
"""

import ast
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpop.core import geometry
from jaxpop.core.bells import bell_movers, narrow_bell_movers
from jaxpop.core.formula import children, names_in
from jaxpop.core.model import Model, Params
from jaxpop.core.positions import tail_length
from jaxpop.core.rate import Named, Rate, from_tree
from jaxpop.core.scope import Scope
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.calling import call_lanes
from jaxpop.numerics.precision import epsilon

_SAMPLES = 8192
_NARROW = _SAMPLES / 60  # in samples. The coarsest mesh of a sweep sees anything wider,
_VERY_NARROW = _SAMPLES / 600  # and the first mesh of a single call anything wider than this
_SHOULDER = 8.0  # in widths
_MOST = 32  # in a stage. More cover so much of the range that every mesh meets some
_SHARED_REACH = 3  # doublings. Points whose reaches differ by more are sampled each on its own scale
_WHOLE_RANGE = 1e12  # a reach that spreads the samples evenly over any finite range
_MOST_CROWDED = 30  # a finite range is at most so many reaches long, so that its far end is sampled too
_ROUNDINGS = 200  # of a curve's largest value. A smaller bend is no feature
_FEW_EDGES = 16  # below which a sample is compared with all of them, and not placed by bisection
_ANY_TOTAL = 0.7  # that is neither 0 nor 1
_CONVEX = ("exp", "log", "sqrt")


def _is_affine(node: ast.expr, varies: frozenset[str], variable: str) -> bool:
    def is_fixed(part: ast.expr) -> bool:
        return varies.isdisjoint(names_in(part))

    match node:
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return _is_affine(left, varies, variable) and _is_affine(right, varies, variable)
        case ast.BinOp(left, ast.Mult() | ast.Div(), right) if is_fixed(right):
            return _is_affine(left, varies, variable)
        case ast.BinOp(left, ast.Mult(), right) if is_fixed(left):
            return _is_affine(right, varies, variable)
        case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
            return _is_affine(operand, varies, variable)
    return is_fixed(node) or (isinstance(node, ast.Name) and node.id == variable)


def _may_bend_sharply(node: ast.expr, varies: frozenset[str], variable: str) -> bool:
    """Sums and multiples only pass on the features of their parts, and simple convex curves have none."""
    moving = [part for part in children(node) if not varies.isdisjoint(names_in(part))]
    is_simple = len(moving) == 1 and _is_affine(moving[0], varies, variable)
    match node:
        case ast.BinOp(_, ast.Mult(), _):
            return len(moving) == 2
        case ast.BinOp(_, ast.Div(), right):
            return right in moving and not is_simple
        case ast.BinOp(_, ast.Pow(), _):
            return bool(moving) and not is_simple
        case ast.Call(func=ast.Name(id=name)) if name in (*_CONVEX, "sin", "cos", "tan", "tanh", "gamma"):
            return bool(moving) and not (is_simple and name in _CONVEX)
    return False


def _nodes(tree: ast.expr) -> Iterator[ast.expr]:
    yield tree
    for child in children(tree):
        yield from _nodes(child)


@lru_cache(maxsize=256)
def _curves(model: Model, stage: str, of_founders: bool = False) -> tuple[Rate, ...]:
    """The Python rates, and the parts of formulas that depend on position and parameters alone.

    Of the initial density, only those that a parameter can change.
    """
    variable, found = model.stages[stage].variable, dict[object, Rate]()
    along = filter(None, [model.stages[stage].initial]) if of_founders else model.rates_along(stage)
    rates = [rate for rate in model.behind(*along) if variable in model.reads(rate)]
    varies = frozenset({variable} | {name for name, rate in model.rates.items() if rate in rates})
    fixed = {variable, *model.params, *model.rates}
    for rate in rates:
        if rate.tree is None and model.reads(rate).isdisjoint(model.state_names):
            found[id(rate)] = rate
        for node in _nodes(rate.tree) if rate.tree else ():
            part = from_tree(node, rate.tables, rate.key) if _may_bend_sharply(node, varies, variable) else None
            if part and model.reads(part) <= fixed:
                found[part.text] = part
    return tuple(curve for curve in found.values() if not of_founders or model.reads(curve) & model.params.keys())


class _Sampling(NamedTuple):
    """Samples are even as far as most individuals get, and thin out beyond."""

    model: Model  # without shoulders
    stage: str
    reach: float | None  # None where each point needs its own
    of_founders: bool = False

    @property
    def curves(self) -> tuple[Rate, ...]:
        return _curves(self.model, self.stage, self.of_founders)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that can move a feature."""
        model, own = self.model, self.model.stages[self.stage]
        pace = () if self.reach else (own.growth, own.mortality)
        used = model.reads(*self.curves, *model.breaks[self.stage], own.start, own.end, *pace)
        used |= model.reads(*(model.initial[name] for name in used & model.environment.keys()))
        return tuple(name for name in model.params if name in used)


def _reach(static: tuple[Model, str], params: Params) -> Float[Array, ""]:
    edges = geometry.edges(*static, params)
    reach, length = edges[-2] - edges[0] + 3 * tail_length(static[0], params, static[1], jnp.inf), edges[-1] - edges[0]
    return jnp.where(jnp.isinf(length), reach, jnp.clip(reach, length / _MOST_CROWDED, length))


def _sampling(model: Model, stage: str, lanes: Params) -> _Sampling:
    """The reach is rounded, so that nearby parameters share their kernels."""
    reach = call_lanes(_reach, (model, stage), lanes)
    powers = np.log2(reach[np.isfinite(reach) & (reach > 0)])
    if powers.size and np.ptp(powers) > _SHARED_REACH:
        return _Sampling(model, stage, None)
    return _Sampling(model, stage, 2.0 ** math.ceil((powers.min() + powers.max()) / 2) if powers.size else 1.0)


def _features(sampling: _Sampling, params: Params, narrow: float) -> tuple[Array, Array]:
    """The samples' positions; and at each the sharpness of a feature there, or 0: one over its width in samples."""
    (model, stage, shared, _), params = sampling, jax.lax.stop_gradient(params)
    edges = geometry.edges(model, stage, params)
    reach = shared or _reach((model, stage), model.params | params)
    start, end = model.stages[stage].start(params), model.stages[stage].end(params)
    shares = (np.arange(_SAMPLES) + 0.5) / _SAMPLES / (1 + reach / (end - start))
    x = start + reach * shares / (1 - shares)

    others: Params = dict.fromkeys([*model.integrals, *model.births, "t"], _ANY_TOTAL)
    others |= {name: at(params) for name, at in model.initial.items() if params.keys() >= set(at.names)}
    here = Scope(model, params | others, plain=True).at(stage, x, dict.fromkeys(model.hierarchies, _ANY_TOTAL))
    values = jnp.stack([curve(here) + 0 * x for curve in sampling.curves])
    slopes = jnp.diff(values)
    steepness, bend = abs(slopes), abs(jnp.diff(slopes, 2))
    steepest = steepness[:, 1:-1]
    is_steepest = (steepest >= steepness[:, :-2]) & (steepest > steepness[:, 2:])
    rounding = _ROUNDINGS * epsilon() * jnp.where(jnp.isfinite(values), abs(values), 0).max(1, keepdims=True)
    segment = jnp.searchsorted(edges[1:-1], x, method="compare_all" if edges.size < _FEW_EDGES else "scan")
    is_smooth = (segment[3:] == segment[:-3]) & (bend < jnp.inf)
    squared = jnp.where(is_steepest & is_smooth & (bend > rounding), bend / steepest, 0).max(0) / 2
    return x[1:-2], jnp.where(squared > narrow**-2, jnp.sqrt(squared), 0)


def _take_sharpest(sharpness: Float[Array, " sample"]) -> tuple[Float[Array, " sample"], Int[Array, " 2"]]:
    """The sharpness without the sharpest feature, and the samples at its shoulders."""
    centre = sharpness.argmax()
    reach = jnp.ceil(_SHOULDER / jnp.clip(sharpness[centre], 1 / _NARROW, 1)).astype(int)
    # Only its own flanks go: another feature within its shoulders may still be too narrow to be seen there.
    rest = jnp.where(abs(np.arange(sharpness.size) - centre) <= reach // 2, 0, sharpness)
    return rest, jnp.clip(centre + reach * np.array([-1, 1]), 0, sharpness.size - 1)


def _count(static: tuple[_Sampling, float], params: Params) -> Int[Array, ""]:
    return jax.lax.while_loop(
        lambda state: (state[0].max() > 0) & (state[1] <= _MOST),
        lambda state: (_take_sharpest(state[0])[0], state[1] + 1),
        (_features(static[0], params, static[1])[1], jnp.zeros((), int)),
    )[1]


def _locate(static: tuple[_Sampling, int], params: Params) -> Float[Array, " shoulder"]:
    """NaN for those of a feature that is not there."""
    x, sharpness = _features(static[0], params, _NARROW)

    def take(sharpness: Array, _: None) -> tuple[Array, Array]:
        rest, samples = _take_sharpest(sharpness)
        return rest, jnp.where(sharpness.max() > 0, x[samples], jnp.nan)

    return jax.lax.scan(take, sharpness, length=static[1])[1].ravel()


_locate_once = jax.jit(_locate, static_argnums=0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Shoulder(Rate):
    """A break beside a feature. It lies where the rates are smooth, so it needs no derivative."""

    search: tuple[_Sampling, int]
    index: int

    @property
    def slot(self) -> str:
        """Where `with_located_shoulders` keeps those of its stage. No parameter can have this name."""
        return f"the shoulders of {self.search[0].stage}"

    def __call__(self, values: Named) -> Array:
        with suppress(KeyError):
            return cast(Array, values[self.slot])[self.index]
        params = {name: jax.lax.stop_gradient(jnp.asarray(values[name], float)) for name in self.names}
        return _locate_once(self.search, params)[self.index]


def _firsts(model: Model) -> dict[str, _Shoulder]:
    return {stage: own[0] for stage, own in model.shoulders.items()}  # type: ignore[misc]


@lru_cache(maxsize=64)
def _with_searches(
    model: Model, searches: tuple[tuple[_Sampling, int], ...], has_narrow_founders: bool, peak_movers: frozenset[str]
) -> Model:
    def shoulders(sampling: _Sampling, count: int) -> Iterator[_Shoulder]:
        for index in range(2 * count):
            yield _Shoulder(sampling.names, f"<shoulder {index}>", search=(sampling, count), index=index)

    found = {search[0].stage: tuple(shoulders(*search)) for search in searches}
    return replace(model, shoulders=found, has_narrow_founders=has_narrow_founders, peak_movers=peak_movers)


def with_shoulders(model: Model, params: Mapping[str, np.ndarray]) -> Model:
    """The model with breaks for as many features as it has at any of these values, which may be arrays."""
    have = {stage: first.search for stage, first in _firsts(model).items()}
    plain = next(iter(have.values()))[0].model if have else model
    lanes, searches = {name: np.atleast_1d(values) for name, values in params.items()}, dict(have)
    for stage in (stage for stage in model.stages if _curves(plain, stage)):
        sampling = _sampling(plain, stage, lanes)
        found = call_lanes(_count, (sampling, _NARROW), {name: lanes[name] for name in sampling.names})
        if count := max(int(found[found <= _MOST].max(initial=0)), have[stage][1] if stage in have else 0):
            searches[stage] = sampling, count
    narrow = model.has_narrow_founders or _varies_into_narrow_founders(plain, lanes)
    movers = model.peak_movers
    for stage in (name for name, own in model.stages.items() if own.variable in bell_movers(plain, name)):
        movers |= narrow_bell_movers(plain, stage, lanes, call_lanes(_reach, (plain, stage), lanes))
    is_unchanged = (searches, narrow, movers) == (have, model.has_narrow_founders, model.peak_movers)
    return model if is_unchanged else _with_searches(model, tuple(searches.values()), narrow, movers)


def _founders_samplings(model: Model) -> list[_Sampling]:
    """Founders may be anywhere in a finite range, however few newborns get there."""
    stages = [stage for stage in model.stages if _curves(model, stage, True)]
    return [_Sampling(model, stage, None if stage in model.unbounded else _WHOLE_RANGE, True) for stage in stages]


def _narrow_founders(model: Model, params: Params) -> Bool[Array, ""]:
    return jnp.array([_features(each, params, _VERY_NARROW)[1].any() for each in _founders_samplings(model)]).any()


def _varies_into_narrow_founders(model: Model, lanes: Mapping[str, np.ndarray]) -> bool:
    """A density that is the same at all points is scanned when the engine is chosen."""
    used = model.reads(*(curve for each in _founders_samplings(model) for curve in each.curves))
    varies = any((lanes[name] != lanes[name][0]).any() for name in used & lanes.keys())
    return varies and bool(call_lanes(_narrow_founders, model, lanes).any())


def has_unseen_founders(model: Model, params: Params, typical: Params) -> Bool[Array, ""] | bool:
    """Whether traced parameters have given the initial density a very narrow feature that the typical ones do not."""
    return bool(_founders_samplings(model)) and _narrow_founders(model, params) & ~_narrow_founders(model, typical)


def with_located_shoulders(call: Callable[..., Float[Either, " shoulder"]], model: Model, params: Params) -> Params:
    """The parameters with the shoulders, which every evaluation of the model would otherwise look for again."""
    firsts = [each for each in _firsts(model).values() if each.slot not in params]
    return params | {each.slot: call(_locate, each.search, {n: params[n] for n in each.names}) for each in firsts}


def has_unseen_peak(model: Model, params: Params) -> Bool[Array, ""]:
    """Whether traced parameters have made more very narrow features than the model has breaks for."""
    have, unseen = {stage: first.search for stage, first in _firsts(model).items()}, jnp.array(False)
    plain = next(iter(have.values()))[0].model if have else model
    for stage in (stage for stage in model.stages if _curves(plain, stage)):
        own = {name: np.array([value]) for name, value in plain.params.items()}
        sampling, known = have.get(stage) or (_sampling(plain, stage, own), 0)
        count = _count((sampling, _VERY_NARROW), {name: params[name] for name in sampling.names})
        unseen |= (count > known) & (count <= _MOST)
    return unseen
