"""Fits the constants of `fstjax/engine/sizing/tuning.py` to the American draws of `sweep.py`.

python benchmarks/tuning.py --draws 40 [--seed 1]

The error estimate is linear in its constants. A linear programme finds the smallest that cover every error of more than
half the bound, on the first size of lattice and on coarser ones, which make such errors common. The constants in use
should be no smaller, since other draws will be worse.
"""

import argparse
import warnings
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import sweep
from draws import MODELS, WITH_VARIANCE
from scipy.optimize import linprog

import fstjax as fst
from fstjax.engine import problem
from fstjax.engine.estimate import Estimate, Request
from fstjax.engine.sizing import tuning
from fstjax.engine.sizing.waves import Waves
from fstjax.pricing import attempt, price_of_one

NAMES = "TIME_SAFETY", "SMOOTH_RINGING", "SMOOTH_BOUNDARY", "ROUGH_RINGING", "ROUGH_BOUNDARY"
COARSENINGS = 1.0, 1.4, 2.0, 2.8, 4.0


@eqx.filter_jit
def solved(inputs: tuple, constants: jax.Array, coarsening: jax.Array) -> Estimate:
    """One solve on the first size, with these constants in place of those in use."""
    pending = np.ones(inputs[0].payoff.strike.shape, bool)
    with (
        mock.patch.multiple(tuning, **dict(zip(NAMES, constants, strict=True))),
        # A coarser solve is usually judged by the waves of the lattice that it checks.
        mock.patch.object(problem, "Waves", lambda process, time, spacing: Waves(process, time, coarsening * spacing)),
    ):
        found = attempt.__wrapped__(price_of_one, inputs, "standard", 0, Request(coarsening), pending).estimate
    return jax.tree.map(jnp.squeeze, found)


def error_terms(inputs: tuple, truth: np.ndarray) -> np.ndarray:
    """A row for each strike and coarsening, in bounds: the error, the estimate's own part, and each constant's."""
    rows = []
    for coarsening in map(np.array, COARSENINGS):
        base, *others = (solved(inputs, unit, coarsening) for unit in np.eye(len(NAMES) + 1)[:, 1:])
        own, *totals = (np.abs(each.in_time) + np.abs(each.in_space) for each in (base, *others))
        terms = np.stack([np.abs(base.value - truth), own, *(total - own for total in totals)], 1)
        # Where the coarseness is not 0, a second solve judges the error too.
        rows.append((terms / base.allowed[:, None])[base.served & ~base.far_edge & (base.coarseness == 0)])
    return np.concatenate(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=40, help="for each model")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", fst.AccuracyWarning)

    rows = []
    for name in (name for name in MODELS if name not in WITH_VARIANCE):
        payoff = sweep.payoff_of(name, "american", options.seed)
        for inputs in sweep.cases(name, "american", payoff, options.draws, options.seed):
            rows.append(error_terms(inputs, np.asarray(sweep.truth(name, "american", *inputs))))
    error, own, *terms = np.concatenate(rows).T
    terms, large = np.stack(terms, 1), error > 0.5
    fit = linprog(terms.clip(max=10).mean(0), -terms[large], (own - error)[large])
    print(f"{large.sum():,} of {len(error):,} prices were off by more than half the bound.")
    for name, value in zip(NAMES, fit.x, strict=True):
        print(f"{name:16} in use {getattr(tuning, name):5.2f}, fitted {value:5.2f}")
    used = own + terms @ [getattr(tuning, name) for name in NAMES]
    print(f"Of the prices over the bound, {(used[error > 1] <= 1).sum()} pass with the constants in use.")


if __name__ == "__main__":
    main()
