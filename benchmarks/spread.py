"""The paper's Table 19, an American spread put, to 2e-4: the default scheme beside the paper's plain one."""

import functools

import jax
from common import once, peak_gigabytes, race, reference

import fstjax as fst

TOLERANCE = 2e-4


def main() -> None:
    (option, model, market), value = reference("table19")
    gradient = jax.jit(jax.grad(lambda inputs: fst.price(option, *inputs)))
    slopes, _ = once(lambda: gradient((model, market)))
    print(
        f"Reverse-mode gradient (deltas {slopes[1].spot}): the process peaked at {peak_gigabytes():.2f} GB (target: 2)"
    )

    def run(accuracy: object) -> jax.Array:
        return fst.price(option, model, market, accuracy=accuracy)

    # The plain scheme gets our window, which is far tighter than the paper's, and the paper's ladder of refinements.
    for points, steps in (64, 64), (128, 256), (256, 1024), (512, 4096), (1024, 16384):
        plain = fst.Grid(points, steps, plain=True)
        print(
            f"Plain, {points} x {points} points and {steps} steps: error {(error := run(plain) - value):.1e}",
            flush=True,
        )
        if abs(error) <= TOLERANCE:
            break
    print(f"Default: error {run('standard') - value:.1e}")
    theirs, ours = race(functools.partial(run, plain), functools.partial(run, "standard"), repeats=3)
    print(f"Plain {theirs:.2f} s, default {ours:.3f} s: {theirs / ours:.0f} times faster (target: 50)")


if __name__ == "__main__":
    main()
