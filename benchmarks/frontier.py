"""Time against error, for fstjax and the peers: draws docs/speed.png.

Ours is asked for a ladder of bounds. A peer runs a ladder of settings, and the line joins those that none beats.
"""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import foureng as fe
import jax
import matplotlib.pyplot as plt
import numpy as np
import peers
from common import race, reference
from foureng.products.american import AmericanOption

import fstjax as fst

BOUNDS = (1e-3, 1e-4, 1e-5, 1e-6)


def points(works: Iterable[Callable[[], Any]], truth: Any, spot: float) -> np.ndarray:
    """[error, milliseconds] of each that is more accurate than all faster ones."""
    found = [(np.abs(np.asarray(work()) - truth).max() / spot, 1e3 * race(work, repeats=3)[0]) for work in works]
    ordered = np.array(sorted(found, key=lambda point: point[1]))
    return ordered[ordered[:, 0] <= np.minimum.accumulate(ordered[:, 0])]


def ours(inputs: tuple, truth: Any) -> np.ndarray:
    price = jax.jit(fst.price, static_argnames="accuracy")
    return points((functools.partial(price, *inputs, accuracy=bound) for bound in BOUNDS), truth, float(inputs[2].spot))


def one_american() -> dict[str, np.ndarray]:
    inputs, value = reference("table10")
    product = AmericanOption(float(inputs[0].payoff.strike), float(inputs[0].maturity), -1)
    peer = functools.partial(fe.cos_american_price, *peers.theirs(*inputs), product)
    ladder = itertools.product((1, 2, 4, 8), (64, 128, 256, 512, 1024))
    works = (functools.partial(peer, base_dates=dates, N=terms) for dates, terms in ladder)
    return {"fstjax": ours(inputs, value), "foureng": points(works, value, float(inputs[2].spot))}


def strip() -> dict[str, np.ndarray]:
    inputs, peer = peers.black_scholes_strip()
    truth, works = (
        peer("highPrecisionScheme"),
        (functools.partial(peer, name) for name in ("fastScheme", "accurateScheme")),
    )
    return {"fstjax": ours(inputs, truth), "QuantLib QdFp": points(works, truth, 100)}


def main() -> None:
    warnings.simplefilter("ignore", fst.AccuracyWarning)
    peers.ql.Settings.instance().evaluationDate = peers.TODAY
    panels = {"One American put, Merton": one_american(), "101 American puts, Black-Scholes": strip()}
    figure, axes = plt.subplots(1, len(panels), figsize=(9, 3.4), layout="constrained")
    for axis, (title, lines) in zip(axes, panels.items(), strict=True):
        for name, line in lines.items():
            axis.loglog(*line.T, "o-", label=name)
        axis.set(title=title, xlabel="Largest error, over the spot", ylabel="Milliseconds")
        axis.set_xlim(max(axis.get_xlim()[1], 2e-5), 5e-8)
        axis.grid(alpha=0.3)
        axis.legend()
    figure.savefig(Path(__file__).parents[1] / "docs" / "speed.png", dpi=100)


if __name__ == "__main__":
    main()
