"""A seeded sweep over the documented ranges: errors against a much finer solve, warnings, and no-arbitrage bounds.

python benchmarks/sweep.py --draws 10 [--models kou vg] [--contracts american] [--accuracy 1e-3] [--solve]

Each pair of model and contract gets puts or calls, and the next seed gives it the other.
"""

import argparse
import dataclasses
import warnings
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import numpy as np
from draws import MAPPED, MODELS, WITH_VARIANCE, spread
from numpy.random import Generator

import fstjax as fst

SPOT = 100.0
LOOSER = WITH_VARIANCE | MAPPED
"""These have wider bounds, and are checked from a week to five years."""

# name: (bound, the contract from a payoff, a maturity and a barrier)
CONTRACTS: dict[str, tuple[float, Callable[..., object]]] = {
    "european": (1e-8, lambda payoff, time, _: fst.European(payoff, time)),
    "bermudan": (1e-6, lambda payoff, time, _: fst.Bermudan(payoff, time * np.arange(1, 13) / 12)),
    "american": (1e-5, lambda payoff, time, _: fst.American(payoff, time)),
    "continuous-barrier": (1e-5, lambda payoff, time, lower: fst.KnockOut(fst.European(payoff, time), lower)),
    "discrete-barrier": (
        1e-6,
        lambda payoff, time, lower: fst.KnockOut(
            fst.European(payoff, time), lower, monitoring=time * np.arange(1, 13) / 12
        ),
    ),
    "shout": (1e-5, lambda payoff, time, _: fst.Shout(payoff, time, 2)),
}


UNEVEN = np.array([1, 3, 4, 8, 10, 11, 15, 16, 19, 21, 23, 24]) / 24

# Term sheets, from a payoff, the dates, and a level below the spot. Any notional is the spot.
SHEETS: dict[str, Callable[..., fst.Contract]] = {
    "asian": lambda payoff, dates, low: fst.Asian(payoff, dates, past=[low]),
    "lookback": lambda payoff, dates, low: fst.Lookback(payoff, dates, extreme=low),
    "floating-lookback": lambda payoff, dates, _: fst.FloatingLookback(
        type(payoff).__name__.lower(), dates, payoff.strike
    ),
    "forward-start": lambda payoff, dates, _: fst.ForwardStart(type(payoff)(payoff.strike / SPOT), *dates[[8, -1]]),
    "cliquet": lambda payoff, dates, low: fst.Cliquet(
        dates,
        low / SPOT - 1,
        (0.9 * (1 - low / SPOT), None)[payoff.sign > 0],
        payoff.strike / SPOT - 1,
        None,
        SPOT,
        [low],
    ),
    "swing": lambda payoff, dates, _: fst.Swing(payoff, dates, 4),
    "autocallable": lambda payoff, dates, low: fst.Autocallable(
        dates,
        0.02,
        SPOT,
        (low + SPOT) / 2,
        low,
        payoff.strike,
        monitoring=(dates, None)[payoff.sign > 0],
        memory=True,
        notional=SPOT,
    ),
}
CONTRACTS |= {
    name: (1e-5, lambda payoff, time, low, make=make: make(payoff, time * UNEVEN, low)) for name, make in SHEETS.items()
}
# A barrier out of all reach makes a European step from date to date, on a grid in any variance.
CONTRACTS["stepped-european"] = (
    1e-6,
    lambda payoff, time, _: fst.KnockOut(fst.European(payoff, time), 1e-30, monitoring=time * UNEVEN[2::3]),
)


def bound(model_name: str, contract: str, option: object) -> float:
    if model_name not in LOOSER or (contract == "european" and model_name != "local-volatility"):
        return CONTRACTS[contract][0]
    return 1e-4 if _has_continuous_barrier(option) else 2e-5


def _has_continuous_barrier(option: object) -> bool:
    return getattr(option, "monitoring", ()) is None


@dataclasses.dataclass
class Outcome:
    case: str
    error: float
    """As a multiple of the bound."""
    warned: bool
    """At every strike that is over the bound, each priced alone; if there is none, at any strike."""
    sound: bool
    """Finite, and inside the no-arbitrage bounds."""
    covered: bool | None
    """Whether `solve`'s error estimate was at least the true error."""


def draw(rng: Generator, model_name: str, contract: str, payoff: type) -> tuple[object, fst.Model, fst.Market]:
    model = MODELS[model_name](rng)
    time = spread(rng, 7 / 365, 5) if model_name in LOOSER else spread(rng, 1 / 365, 30)
    market = fst.Market(SPOT, rng.uniform(-0.02, 0.1), rng.uniform(-0.02, 0.1) * rng.integers(2))
    # Most strikes lie where the price can get to, and the rest anywhere from 0.3 to 3 times the spot.
    width = min(0.3 * np.sqrt(time), 0.5)
    strikes = np.clip(np.exp(width * rng.normal(size=40)), 0.3, 3)
    strikes = SPOT * np.append(strikes, [spread(rng, 0.3, 3) for _ in range(10)])
    if contract not in ("bermudan", "american") or model_name in MAPPED:  # the others cost a solve for each strike
        strikes = strikes[rng.integers(50)]
    lower = SPOT * np.exp(-width * spread(rng, 0.03, 2))
    return CONTRACTS[contract][1](payoff(strikes), time, lower), model, market


def cases(model_name: str, contract: str, payoff: type, draws: int, seed: int) -> list[tuple]:
    rng = np.random.default_rng([seed, *f"{model_name} {contract} {payoff.__name__}".encode()])
    return [draw(rng, model_name, contract, payoff) for _ in range(draws)]


def payoff_of(model_name: str, contract: str, seed: int) -> type:
    return (fst.Put, fst.Call)[(list(MODELS).index(model_name) + list(CONTRACTS).index(contract) + seed) % 2]


def run(
    model_name: str,
    contract: str,
    payoff: type,
    draws: int,
    seed: int,
    solve: bool,
    gradients: bool,
    accuracy: str | float = "standard",
) -> Iterator[Outcome]:
    for option, model, market in cases(model_name, contract, payoff, draws, seed):
        allowed = (bound(model_name, contract, option) if accuracy == "standard" else accuracy) * SPOT
        value, warned = watched(option, model, market, accuracy)
        with warnings.catch_warnings(action="ignore", category=fst.AccuracyWarning):
            fine = np.asarray(truth(model_name, contract, option, model, market))
            estimate = np.asarray(fst.solve(option, model, market).error) if solve else None
        errors = np.abs(value - fine)
        if errors.ndim and (missed := option.payoff.strike[errors > allowed]).size:
            alone = (eqx.tree_at(lambda o: o.payoff.strike, option, np.full(errors.shape, k)) for k in missed)
            warned = all(watched(each, model, market, accuracy)[1] for each in alone)
        sound = np.isfinite(value).all()
        sound &= contract in SHEETS or _in_bounds(contract, value, option, model, market, allowed)
        if gradients:
            sound &= all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(_gradient((model, market), option)))
        case = fst.to_json([option, model, market])
        covered = None if estimate is None else bool(np.all(estimate >= errors))
        yield Outcome(case, errors.max() / allowed, warned, bool(sound), covered)


def _in_bounds(
    contract: str, value: np.ndarray, option: object, model: fst.Model, market: fst.Market, allowed: float
) -> bool:
    european, _ = watched(fst.European(option.payoff, option.maturity), model, market)
    least = option.payoff.sign * (SPOT - np.asarray(option.payoff.strike)) - 1e-10 if contract == "american" else 0
    premium = (value - european) * (-1 if "barrier" in contract else 1)
    return np.all(value >= np.maximum(least, 0)) and np.all(premium >= -allowed)


def watched(
    option: object, model: fst.Model, market: fst.Market, accuracy: str | float = "standard"
) -> tuple[np.ndarray, bool]:
    """The price, and whether it came with a warning."""
    with warnings.catch_warnings(record=True, action="always", category=fst.AccuracyWarning) as caught:
        return np.asarray(fst.price(option, model, market, accuracy=accuracy)), bool(caught)


def truth(model_name: str, contract: str, option: object, model: fst.Model, market: fst.Market) -> jax.Array:
    if contract == "stepped-european":
        return fst.price(option.option, model, market)
    if model_name not in WITH_VARIANCE or contract == "european":
        return fst.price(option, model, market, accuracy=_finer(model_name, contract))
    points, steps = {
        "american": (6144, 256),
        "shout": (6144, 192),
        "continuous-barrier": (8192, 96),
        "cliquet": (2048, None),
        "autocallable": (4096 if _has_continuous_barrier(option) else 12288, 96),
    }.get(contract, (12288, 96))
    # Under `jit` no coarser solve follows, to check this one.
    return eqx.filter_jit(fst.price)(option, model, market, accuracy=fst.Grid(points, steps, variances=44))


def _finer(model_name: str, contract: str) -> fst.Grid | str | float:
    """Europeans are checked against the lattice, which shares no quadrature with their sum."""
    if model_name in MAPPED and contract != "european":
        return 1e-6 if contract in ("shout", "asian") else "high"  # with a row for each strike, that would not fit
    if contract in SHEETS:
        return "high" if contract == "autocallable" else 1e-7  # which widens the window too
    if contract in ("shout", "continuous-barrier") or (contract, model_name) == ("american", "regimes"):
        return "high"  # four times the points and the steps; a fixed grid that is always finer would take minutes
    return {"european": fst.Grid(2**18), "american": fst.Grid(2**16, 1152)}.get(contract, fst.Grid(2**17))


@eqx.filter_jit
@eqx.filter_grad
def _gradient(inputs: tuple[fst.Model, fst.Market], option: object) -> jax.Array:
    return fst.price(option, *inputs).sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=10, help="for each model and contract")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--contracts", nargs="+", choices=CONTRACTS, default=list(CONTRACTS))
    parser.add_argument("--accuracy", type=float, help="a bound, in place of the standard one")
    parser.add_argument("--solve", action="store_true", help="also check solve's error estimate")
    parser.add_argument("--gradients", action="store_true", help="also check that gradients are finite")
    options = parser.parse_args()

    for contract in options.contracts:
        outcomes: list[Outcome] = []
        for model in (name for name in options.models if name not in MAPPED or contract != "cliquet"):
            payoff = payoff_of(model, contract, options.seed)
            checks = options.solve, options.gradients, options.accuracy or "standard"
            for outcome in run(model, contract, payoff, options.draws, options.seed, *checks):
                outcomes.append(outcome)
                if not outcome.error <= 1 or outcome.warned or not outcome.sound or outcome.covered is False:
                    print(f"  {contract} {payoff.__name__}: {outcome}", flush=True)
            jax.clear_caches()
        if not outcomes:
            continue
        missed = [outcome for outcome in outcomes if not outcome.error <= 1]
        print(
            f"{contract}: {len(outcomes)} draws, median {np.median([o.error for o in outcomes]):.1g} of the bound,",
            f"{len(missed)} over it ({sum(not o.warned for o in missed)} without a warning),",
            f"{sum(o.warned and o.error <= 1 for o in outcomes)} needless warnings,",
            f"{sum(not o.sound for o in outcomes)} unsound",
            f", {sum(bool(o.covered) for o in outcomes)} covered by solve" if options.solve else "",
            flush=True,
        )


if __name__ == "__main__":
    main()
