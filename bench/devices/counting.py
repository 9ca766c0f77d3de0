"""Adding up a compiled program's text, with each loop at its real length."""

import re
from typing import NamedTuple

from bench.devices.passes import site_of

_NO_KERNEL = frozenset(
    """after-all async-start bitcast constant copy-start get-tuple-element opt-barrier parameter tuple
    """.split()  # noqa: SIM905
)
# JAX's gamma sampler accepts 95% of its tries or more, so the slowest of 1e8 draws needs about this many.
_GAMMA_TRIES = 7


class Cost(NamedTuple):
    kernels: float = 0
    waits: float = 0  # Times that a GPU's host must read a value before it can launch more.
    cycles: float = 0

    def plus(self, other, times=1):
        return Cost(*(mine + times * theirs for mine, theirs in zip(self, other, strict=True)))


def _computations(text):
    """Each computation's operations, as (kind, line)."""
    found, current = {}, None
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
            current = found["ENTRY" if head[1] else head[2]] = []
        elif current is not None and (kind := re.match(r"\s+(?:ROOT )?%\S+ = .*? ([a-z][a-z-]*)\(", line)):
            current.append((kind[1], line))
    return found


def _named(role, line):
    return re.search(rf"{role}=%([\w.-]+)", line)[1]


def _cycles(line):
    """XLA's estimate. It has none for a Pallas kernel, which is charged a cycle for each operation on a
    register and for each 512 bytes that it moves.
    """
    if estimate := re.search(r'"estimated_cycles":"(\d+)"', line):
        return int(estimate[1])
    if '"tpu_custom_call"' not in line:
        return 0
    flops, moved = (int(re.search(rf'"{name}":"?(\d+)', line)[1]) for name in ("flops", "bytes_accessed"))
    return flops / 1024 + moved / 512


def total(text, passes):
    """A program's cost. A branch counts as its dearest side, and `passes` gives the open loops' lengths."""
    computations = _computations(text)

    def fixed_length(line):
        if known := re.search(r'known_trip_count":\{"n":"(\d+)"', line):
            return int(known[1])
        # A TPU's text leaves that out. Its counted loops, and its own solvers' limits, compare with a
        # constant.
        condition = " ".join(line for _, line in computations[_named("condition", line)])
        if not (limits := re.findall(r"[su]32\[\]\S* constant\((\d+)\)", condition)):
            raise ValueError(f"The length of this loop is unknown: {line[-400:]}")
        return max(map(int, limits))

    def of_operation(kind, line):
        if kind == "while":
            body = of_computation(_named("body", line))
            site, is_gamma = site_of(line), "jit(_gamma)" in line
            if site is None and not is_gamma:
                return Cost().plus(body, fixed_length(line))
            # A loop that was never entered lies in a branch, or in another loop, that this batch does not
            # take.
            length = _GAMMA_TRIES if is_gamma else passes.get(site, 0)
            return Cost(waits=1).plus(body.plus(Cost(waits=1)), length)
        if kind in ("call", "conditional"):
            sides = [of_computation(name) for name in re.findall(r"%([\w.-]+)", line) if name in computations]
            return Cost(*map(max, zip(*sides, strict=True))).plus(Cost(waits=kind == "conditional"))
        return Cost(kernels=kind not in _NO_KERNEL, cycles=_cycles(line))

    def of_computation(name):
        cost = Cost()
        for operation in computations[name]:
            cost = cost.plus(of_operation(*operation))
        return cost

    return of_computation("ENTRY")
