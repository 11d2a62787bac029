"""The paper's Table 19, an American spread put, to 2e-4: the corrected scheme beside the paper's plain one.

Errors change sign from one grid to the next, so a coarse grid can meet the tolerance by luck. The race is therefore run
twice: between the cheapest grids that meet it, and between the cheapest that still do with more points or steps.
"""

import functools
import itertools

import jax
from common import once, peak_gigabytes, race, reference

import fstjax as fst

TOLERANCE = 2e-4
INPUTS, VALUE = reference("table19")
# By whether the scheme is the plain one: the points on each axis, and the steps.
LADDERS = {
    True: ((128, 160, 192, 256, 320, 384, 512, 640, 768, 1024, 1280), (256, 512, 1024, 2048)),
    False: ((48, 64, 80, 96, 128, 160), (8, 16, 32)),
}


run = functools.partial(jax.jit(fst.price, static_argnames="accuracy"), *INPUTS)


@functools.cache
def error(grid: fst.Grid) -> float:
    return float(run(accuracy=grid)) - VALUE


def cheapest(plain: bool, steady: bool) -> fst.Grid:
    rungs = itertools.product(*map(itertools.pairwise, LADDERS[plain]))
    for (points, more_points), (steps, more_steps) in sorted(rungs, key=lambda rung: rung[0][0] ** 2 * rung[1][0]):
        grids = [fst.Grid(*size, plain) for size in ((points, steps), (more_points, steps), (points, more_steps))]
        if all(abs(error(grid)) <= TOLERANCE for grid in grids[: 3 if steady else 1]):
            return grids[0]
    raise SystemExit("No grid on the ladder meets the tolerance.")


def main() -> None:
    gradient = jax.jit(jax.grad(lambda inputs: fst.price(INPUTS[0], *inputs)))
    deltas = once(lambda: gradient(INPUTS[1:]))[0][1].spot
    print(f"Reverse-mode gradient (deltas {deltas}): the process peaked at {peak_gigabytes():.2f} GB")

    for title, steady in (("Cheapest grids, lucky or not", False), ("Cheapest that hold when refined", True)):
        grids = cheapest(True, steady), cheapest(False, steady)
        seconds = race(*(functools.partial(run, accuracy=grid) for grid in grids), repeats=3 if steady else 11)
        print(f"{title}: {seconds[0] / seconds[1]:.0f} times faster")
        for grid, taken in zip(grids, seconds, strict=True):
            print(f"  {grid}: error {error(grid):.1e}, {1e3 * taken:.1f} ms")
    print(f"The default: error {run() - VALUE:.1e}, {1e3 * race(run)[0]:.0f} ms")


if __name__ == "__main__":
    main()
