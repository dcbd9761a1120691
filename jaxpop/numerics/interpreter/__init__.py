"""Runs a traced JAX function of one point on a whole batch, in NumPy, with nothing to compile.

XLA takes a second or more over a kernel that a short job runs for less than that. So `inlining` copies the
function's jaxpr to a `tape` of array `operations`, which `playing` carries out in order. Each array there has one more
axis, last, for the lane: the point of the batch. An axis along which a value is constant may have length 1.

`tangents` adds derivatives on the way to the tape, and `workers` shares a wide batch among the cores.
"""
