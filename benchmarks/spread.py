"""The paper's Table 19, an American spread put, to 2e-4: the default scheme beside the paper's plain one."""

import functools
import itertools
import warnings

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

    def cheapest(plain: bool, sizes: tuple[int, ...], counts: tuple[int, ...]) -> fst.Grid:
        """Errors in space and in time can cancel by luck, so twice the steps must stay within the tolerance."""
        error = functools.cache(lambda *size: float(run(fst.Grid(*size, plain=plain))) - value)
        for points, steps in sorted(itertools.product(sizes, counts), key=lambda size: size[0] ** 2 * size[1]):
            neighbours = (points, steps), (points, 2 * steps)
            if all(abs(error(*size)) <= TOLERANCE for size in neighbours):
                name = "Plain" if plain else "Corrected"
                print(f"{name}: {points} x {points} points and {steps} steps, error {error(points, steps):.1e}")
                return fst.Grid(points, steps, plain=plain)
        raise SystemExit("No grid on the ladder meets the tolerance.")

    warnings.simplefilter("ignore", fst.AccuracyWarning)
    plain = cheapest(True, (128, 192, 256, 384, 512), (256, 512, 1024))
    corrected = cheapest(False, (48, 64, 96, 128), (8, 16))
    print(f"Default: error {run('standard') - value:.1e}")
    theirs, ours, default = race(*(functools.partial(run, grid) for grid in (plain, corrected, "standard")), repeats=5)
    print(f"Plain {theirs:.2f} s; corrected {ours:.3f} s, {theirs / ours:.0f} times faster (target: 50)")
    print(f"The default, at its smaller error: {default:.2f} s, {theirs / default:.1f} times faster")


if __name__ == "__main__":
    main()
