"""Why a point failed. Traced code cannot raise, so it returns one of these codes beside NaN."""

from enum import IntEnum

from jaxtyping import Bool, Int

from jaxpop.numerics.arrays import Either, array_library


class Status(IntEnum):
    """The outcome of one computation. The numbers are stored in results, and never change."""

    SUCCESS = 0
    INVALID_PARAMETERS = 1
    NOT_FINITE = 2
    INACCURATE = 3
    TOO_MANY_EQUILIBRIA = 4
    SEARCH_INCOMPLETE = 5
    NOT_ISOLATED = 6
    TOO_MANY_STEPS = 7
    NEEDS_COHORTS = 8
    MARGINAL = 9
    INVALID_EVENT = 10
    NO_DERIVATIVE = 11

    @property
    def message(self) -> str:
        """What went wrong, and what to change."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "Success.",
    Status.INVALID_PARAMETERS: "The parameters break a condition of the model. Run this point alone to see which.",
    Status.NOT_FINITE: (
        "A rate or the population became NaN or infinite. Look for a division by zero, a root or log of a "
        "negative number, or growth beyond the range of floating point."
    ),
    Status.INACCURATE: (
        "The finest mesh did not reach the accuracy asked for. Look for a rate that is singular or very sharp, "
        "or an integral that diverges; in a simulation, raise rtol."
    ),
    Status.TOO_MANY_EQUILIBRIA: "There are more equilibria than the result can hold. Raise max_equilibria.",
    Status.SEARCH_INCOMPLETE: (
        "The search could not cover every population size, so an equilibrium may be missing. Look for a growth "
        "or mortality rate that jumps, vanishes or is undefined at some density, and smooth it. If there are over "
        "1e24 births (1e15 in float32), count in larger units."
    ),
    Status.NOT_ISOLATED: "Every population size is an equilibrium. Either R0 is 1 and nothing depends on density, or "
    "a total such as a nutrient is conserved. Write a conserved variable as a formula of the others, not as an ODE.",
    Status.TOO_MANY_STEPS: "The run needs more time steps than allowed. Shorten it, or raise rtol.",
    Status.NEEDS_COHORTS: (
        "The Galerkin engine needs positive growth, distinct breaks and an initial density with no very narrow peak. "
        'Use engine="cohorts", or leave the choice open.'
    ),
    Status.MARGINAL: "A characteristic root is too close to the imaginary axis to call, or cannot be found accurately.",
    Status.INVALID_EVENT: (
        "An event met a survival outside 0 to 1, a negative number of offspring or stock, or stock outside the range. "
        "Bound its formula with min or max."
    ),
    Status.NO_DERIVATIVE: (
        "The run has no derivative, or none could be found. A switch that holds a total at its threshold flicks on "
        "and off without end. Smooth it with tanh, or leave wrt out. Where two jumps coincide, move one of them."
    ),
}


def first_failure(*faults: tuple[Bool[Either, "*#lane"] | bool, Int[Either, "*#lane"] | int]) -> Int[Either, "*#lane"]:
    """The code of the first (condition, code) pair whose condition holds, elementwise; otherwise success."""
    xp = array_library(*(part for fault in faults for part in fault))
    status = xp.int8(Status.SUCCESS)
    for condition, code in reversed(faults):
        status = xp.where(condition, xp.asarray(code, xp.int8), status)
    return status
