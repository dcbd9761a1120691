"""Several states at birth. Each kind of newborn gets its own copy of the stages that it passes through.

A distribution is replaced by the nodes and weights of a Gauss-Legendre rule over its range.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

from jaxpop.core.parts import Condition, Stage, StagesByNode
from jaxpop.core.rate import Rate, as_rate, combined, substituted
from jaxpop.errors import InputError, suggest
from jaxpop.numerics.gauss import gauss

Newborns = Mapping[str, object] | Sequence[Mapping[str, object]]

NODES = 8  # for a distribution. More follow a narrower peak, and each costs as much as a stage
MAX_KINDS = 64
SHARE_TOLERANCE = 1e-6  # how far from 1 the shares may add up, so that thirds can be written as decimals
MOMENT_TOLERANCE = 1e-6  # how far a rule of twice the nodes may move a distribution's mean, as a share of its range


class _Kind(NamedTuple):
    share: Rate
    values: dict[str, Rate]  # of states, or of the structuring variable
    nodes: tuple[tuple[object, int], ...] = ()  # each distribution that it comes from, and its node there


class Copies(NamedTuple):
    stages: dict[str, Stage]
    names: dict[str, list[str]]  # of the copies of each stage that was given
    conditions: tuple[Condition, ...]
    distributions: tuple[StagesByNode, ...]


def copy_stages(stages: Mapping[str, Stage], newborns: Newborns | None) -> Copies:
    """Founders belong to the first copy."""
    entries = [] if newborns is None else [newborns] if isinstance(newborns, Mapping) else list(newborns)
    first_stages = [name for name, stage in stages.items() if stage.inflow not in stages]
    by_stage: dict[str, list[Mapping[str, object]]] = {}
    for entry in entries:
        if not isinstance(entry, Mapping):
            raise InputError(f"newborns: {entry!r} is no kind of newborn. Give its share and its states by name.")
        name = entry.get("stage", first_stages[0] if len(first_stages) == 1 else "")
        if not isinstance(name, str) or name not in first_stages:
            raise InputError(
                f"newborns.stage: name the stage that they are born into. {suggest(str(name), first_stages)}"
            )
        by_stage.setdefault(name, []).append(entry)

    copies: dict[str, Stage] = {}
    names: dict[str, list[str]] = {}
    conditions: list[Condition] = []
    kinds: dict[str, list[_Kind]] = {}
    for name, stage in stages.items():
        kinds[name] = _kinds(stage, by_stage[name], conditions) if name in by_stage else kinds.get(stage.inflow, [])
        if name in by_stage:
            variants = [_born_as(stage, kind) for kind in kinds[name]]
            conditions += _smallest_first(stage, variants)
        else:
            variants = [stage.changed(inflow=source) for source in names.get(stage.inflow, [stage.inflow])]
        names[name] = [name, *(f"{name} {number}" for number in range(2, len(variants) + 1))]
        later = [each.changed(initial=stage.initial and 0) for each in variants[1:]]
        copies |= dict(zip(names[name], [variants[0], *later], strict=True))
    return Copies(copies, names, tuple(conditions), _stages_by_node(names, kinds))


def _stages_by_node(names: dict[str, list[str]], kinds: dict[str, list[_Kind]]) -> tuple[StagesByNode, ...]:
    found: dict[object, dict[int, list[str]]] = {}
    for name in names:
        for copy, kind in zip(names[name], kinds[name], strict=False):
            for distribution, node in kind.nodes:
                found.setdefault(distribution, {}).setdefault(node, []).append(copy)
    return tuple(tuple(tuple(own[node]) for node in sorted(own)) for own in found.values())


def _born_as(stage: Stage, kind: _Kind) -> Stage:
    states = {name: state._replace(birth=kind.values.get(name, state.birth)) for name, state in stage.states.items()}
    share = combined("{0} * {1}", "newborns.share", stage.share, kind.share)
    return stage.changed(start=kind.values.get(stage.variable, stage.start), states=states, share=share)


def _smallest_first(stage: Stage, variants: list[Stage]) -> list[Condition]:
    message = f"list the newborns with the smallest {stage.variable} first."
    moved = [each.start for each in variants[1:] if each.start is not variants[0].start]
    return [Condition(combined("{0} <= {1}", "newborns", variants[0].start, start), message) for start in moved]


def _kinds(stage: Stage, entries: list[Mapping[str, object]], conditions: list[Condition]) -> list[_Kind]:
    known = [stage.variable, *stage.states]
    shares = [as_rate(entry.get("share", 1 / len(entries)), "newborns.share") for entry in entries]
    positive = " and ".join(f"{{{index}}} >= 0" for index in range(len(shares)))
    holds = combined(f"{positive} and abs({_sum(len(shares))} - 1) < {SHARE_TOLERANCE}", "newborns.share", *shares)
    conditions.append(Condition(holds, "the shares of the newborns must not be negative, and must add up to 1."))
    kinds = []
    for entry, share in zip(entries, shares, strict=True):
        choices = []
        for name in (name for name in entry if name not in ("share", "stage")):
            if name not in known:
                raise InputError(f"newborns.{name}: this is not a state. {suggest(name, [*known, 'share'])}")
            if isinstance(value := entry[name], Mapping):
                choices.append(_distribution(name, value, conditions))
            else:
                choices.append([_Kind(as_rate(1, "newborns"), {name: as_rate(value, f"newborns.{name}")})])
        for parts in product(*choices):
            factors = [share, *(part.share for part in parts)]
            whole = combined(" * ".join(f"{{{index}}}" for index in range(len(factors))), "newborns.share", *factors)
            values = {name: value for part in parts for name, value in part.values.items()}
            kinds.append(_Kind(whole, values, tuple(node for part in parts for node in part.nodes)))
            if len(kinds) > MAX_KINDS:
                raise InputError(f"newborns: there are more than {MAX_KINDS} kinds. Give fewer, or fewer nodes.")
    return kinds


def _sum(count: int) -> str:
    return " + ".join(f"{{{index}}}" for index in range(count))


def _distribution(name: str, given: Mapping[str, object], conditions: list[Condition]) -> list[_Kind]:
    key, known = f"newborns.{name}", ("range", "density", "nodes")
    for other in given.keys() - set(known):
        raise InputError(f"{key}.{other}: unknown key. {suggest(other, known)}")
    ends, count = given.get("range"), given.get("nodes", NODES)
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(f"{key}.range: give the least and the greatest {name} at birth, as [low, high].")
    if isinstance(count, bool) or not isinstance(count, int) or not 2 <= count <= MAX_KINDS:
        raise InputError(f"{key}.nodes: {count!r} cannot be used. Give a whole number from 2 to {MAX_KINDS}.")
    low, high = (as_rate(end, f"{key}.range") for end in ends)
    density = as_rate(given.get("density", 1), f"{key}.density")

    def rule(count: int) -> tuple[list[Rate], list[Rate], Rate, Rate]:
        """The nodes, their masses, the whole mass, and the mean as a share of the range."""
        nodes, weights = gauss(count).nodes.tolist(), gauss(count).weights.tolist()
        places = [combined(f"{{0}} + {node!r} * ({{1}} - {{0}})", key, low, high) for node in nodes]
        heights = [substituted(density, {name: place}) for place in places]
        masses = [combined(f"{weight!r} * {{0}}", key, each) for weight, each in zip(weights, heights, strict=True)]
        moment = " + ".join(f"{node!r} * {{{index}}}" for index, node in enumerate(nodes))
        return places, masses, combined(_sum(count), key, *masses), combined(moment, key, *masses)

    (places, masses, whole, moment), (_, _, finer_whole, finer_moment) = rule(count), rule(2 * count)
    positive = " and ".join(f"{{{index}}} >= 0" for index in range(count))
    agree = f"abs({{0}} - {{1}}) + abs({{2}} - {{3}}) < {MOMENT_TOLERANCE} * {{1}}"
    conditions += [
        Condition(combined(positive, key, *masses), f"the density of {key} must not be negative."),
        Condition(
            combined(agree, key, whole, finer_whole, moment, finer_moment),
            f"{count} nodes cannot follow the density of {key}. Raise its `nodes`, or narrow its range.",
        ),
    ]
    return [
        _Kind(combined("{0} / {1}", f"{key}.density", mass, whole), {name: place}, ((whole, node),))
        for node, (place, mass) in enumerate(zip(places, masses, strict=True))
    ]
