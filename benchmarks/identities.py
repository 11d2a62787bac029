"""A seeded sweep of term sheets against identities, which share no lattice with their prices.

python benchmarks/identities.py --draws 10 [--models kou vg] [--identities spitzer] [--accuracies standard 1e-3 1e-7]

Each draw has one strike. The other side is made of Europeans, which are summed directly, or of exact moments.
"""

import argparse
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from draws import MAPPED, MODELS, WITH_VARIANCE, spread
from numpy.random import Generator
from scipy.linalg import expm

import fstjax as fst

SPOT = 100.0
LEVY = [name for name in MODELS if name not in (*WITH_VARIANCE, *MAPPED, "regimes")]
SCALING = [name for name in MODELS if name not in MAPPED]


class World(NamedTuple):
    rng: Generator
    model: fst.Model
    market: fst.Market
    time: float

    def european(self, payoff: fst.Call | fst.Put, time: float | np.ndarray) -> np.ndarray:
        return np.asarray(fst.estimate(fst.European(payoff, time), self.model, self.market).price)

    def share(self, time: float | None = None) -> float:
        """Of the spot: a level that it can get to."""
        return float(np.exp(min(0.3 * np.sqrt(self.time if time is None else time), 0.5) * self.rng.normal()))


Sides = tuple[fst.Contract | fst.Portfolio, float]
"""A contract, and what it must be worth. Any notional is the spot."""


def fixing_today(world: World) -> Sides:
    """It is as good as past, so half of the mean is known."""
    lack = SPOT * (world.share() if world.rng.integers(2) else spread(world.rng, 0.01, 1))
    return fst.Asian(fst.Call((SPOT + lack) / 2), [0, world.time]), world.european(fst.Call(lack), world.time) / 2


def nearly_filled(world: World) -> Sides:
    lack = SPOT * spread(world.rng, 1e-5, 0.3)
    return fst.Asian(fst.Put((SPOT + lack) / 2), [world.time], [SPOT]), world.european(fst.Put(lack), world.time) / 2


def spitzer(world: World) -> Sides:
    """With a_k the mean of max(S_k / S_0, 1), the mean of the highest after n steps is sum(a_k m_(n - k)) / n."""
    times = np.arange(22) * world.time / 21
    discounts = np.asarray(world.market.discount(times))
    rises, highest = 1 + world.european(fst.Call(SPOT), times[1:]) / discounts[1:] / SPOT, [1.0]
    for count in range(1, len(times)):
        highest.append(rises[:count] @ highest[::-1] / count)
    return fst.FloatingLookback("put", times), discounts[-1] * (SPOT * highest[-1] - world.market.forward(world.time))


def _started_later(world: World, share: float, life: float) -> float:
    """A call's return does not depend on when it starts."""
    prepaid = np.exp(-float(world.market.dividend_yield) * (world.time - life))
    return prepaid * world.european(fst.Call(share * SPOT), life)


def forward_start(world: World) -> Sides:
    life = min(spread(world.rng, 1 / 365, 1), world.time / 2)
    share = world.share(life) if world.rng.integers(2) else 1.0
    return fst.ForwardStart(fst.Call(share), world.time - life, world.time), _started_later(world, share, life)


def average_strike(world: World) -> Sides:
    """On two fixings it is half of a forward start."""
    life = world.time * spread(world.rng, 0.02, 0.9)
    return fst.AverageStrike("call", [world.time - life, world.time]), _started_later(world, 1.0, life) / 2


def call_spreads(world: World) -> Sides:
    """A cliquet whose global cap is out of reach, though its grid is not told so."""
    life = world.time / 8
    floor, cap = sorted(world.share(life) - 1 for _ in range(2))
    spreads = -np.diff(world.european(fst.Call(SPOT * (1 + np.array([floor, cap]))), life))[0]
    each = SPOT * floor + spreads / world.market.discount(life)
    cliquet = fst.Cliquet(np.arange(9) * life, floor, cap, None, 8 * cap, SPOT)
    return cliquet, 8 * each * world.market.discount(world.time)


def in_out_parity(world: World) -> Sides:
    put, dates = fst.European(fst.Put(SPOT * world.share()), world.time), np.arange(1, 9) * world.time / 8
    lower = SPOT * min(share := world.share(), 1 / share)
    both = [kind(put, lower, monitoring=dates) for kind in (fst.KnockIn, fst.KnockOut)]
    return fst.Portfolio(both, 0.5), world.european(put.payoff, world.time) / 2


def _empty_dividend(world: World, make: Callable[[np.ndarray], fst.Contract]) -> Sides:
    """A cash dividend of 0 takes the state as an axis, where without one the value scales with the spot."""
    option = make(np.arange(8) * world.time / 7 if world.rng.integers(2) else np.arange(1, 9) * world.time / 8)
    return option, fst.estimate(option, world.model, dataclasses.replace(world.market, dividends=())).price


def asian_axis(world: World) -> Sides:
    return _empty_dividend(world, lambda dates: fst.Asian(fst.Call(SPOT * world.share()), dates))


def lookback_axis(world: World) -> Sides:
    return _empty_dividend(world, lambda dates: fst.FloatingLookback("put", dates, SPOT * world.share()))


def heston_moments(world: World) -> Sides:
    """The generator keeps polynomials of degree two, in the order 1, v, v^2, x, xv, x^2."""
    v0, kappa, theta, xi, rho = map(float, jax.tree.leaves(world.model))
    carry, pull = float(world.market.rate - world.market.dividend_yield), kappa * theta
    generator = [
        [0, 0, 0, 0, 0, 0],
        [pull, -kappa, 0, 0, 0, 0],
        [0, 2 * pull + xi**2, -2 * kappa, 0, 0, 0],
        [carry, -0.5, 0, 0, 0, 0],
        [0, carry + rho * xi, -0.5, pull, -kappa, 0],
        [0, 1, 0, 2 * carry, -1, 0],
    ]
    step, moments, squares = expm(np.array(generator) * world.time / 4), [1, v0, v0**2], 0.0
    for _ in range(4):
        later = step[:, :3] @ moments
        moments, squares = later[:3], squares + later[5]
    swap = fst.VarianceSwap(np.arange(5) * world.time / 4, notional=SPOT)
    return swap, SPOT * squares / world.time * world.market.discount(world.time)


# name: (the two sides, the models under which they are equal)
IDENTITIES: dict[str, tuple[Callable[[World], Sides], list[str]]] = {
    "fixing-today": (fixing_today, list(MODELS)),
    "nearly-filled": (nearly_filled, list(MODELS)),
    "spitzer": (spitzer, LEVY),
    "forward-start": (forward_start, LEVY),
    "average-strike": (average_strike, LEVY),
    "call-spreads": (call_spreads, LEVY),
    "in-out-parity": (in_out_parity, list(MODELS)),
    "asian-axis": (asian_axis, SCALING),
    "lookback-axis": (lookback_axis, SCALING),
    "heston-moments": (heston_moments, ["heston"]),
}


@dataclasses.dataclass
class Outcome:
    case: str
    error: float
    """As a multiple of the bound."""
    warned: bool


def run(identity: str, model_name: str, accuracy: str | float, draws: int, seed: int) -> Iterator[Outcome]:
    rng = np.random.default_rng([seed, *f"{identity} {model_name}".encode()])
    varies = model_name in WITH_VARIANCE | MAPPED
    bound = accuracy if accuracy != "standard" else 2e-5 if varies else 1e-6 if identity == "in-out-parity" else 1e-5
    for _ in range(draws):
        market = fst.Market(SPOT, rng.uniform(-0.02, 0.1), rng.uniform(-0.02, 0.1) * rng.integers(2))
        world = World(rng, MODELS[model_name](rng), market, spread(rng, 7 / 365, 5 if varies else 30))
        if identity.endswith("-axis"):
            market = dataclasses.replace(market, dividends=fst.CashDividend(0.4 * world.time, 0.0))
            world = world._replace(market=market)
        option, value = IDENTITIES[identity][0](world)
        with warnings.catch_warnings(record=True, action="always", category=fst.AccuracyWarning) as caught:
            error = abs(fst.price(option, world.model, market, accuracy=accuracy) - value)
        yield Outcome(fst.to_json([option, world.model, market]), float(error / bound / SPOT), bool(caught))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=10, help="for each identity, model and accuracy")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--identities", nargs="+", choices=IDENTITIES, default=list(IDENTITIES))
    parser.add_argument("--accuracies", nargs="+", default=["standard", "1e-3", "1e-7"])
    options = parser.parse_args()

    for identity in options.identities:
        for accuracy in (text if text == "standard" else float(text) for text in options.accuracies):
            models = [name for name in IDENTITIES[identity][1] if name in options.models]
            found = [each for name in models for each in run(identity, name, accuracy, options.draws, options.seed)]
            missed = [outcome for outcome in found if not outcome.error <= 1]
            for outcome in missed:
                print(f"  {outcome}")
            if found:
                print(
                    f"{identity} at {accuracy}: {len(found)} draws, worst {max(o.error for o in found):.2g} of the",
                    f"bound, {len(missed)} over it ({sum(not o.warned for o in missed)} without a warning),",
                    f"{sum(o.warned and o.error <= 1 for o in found)} needless warnings",
                    flush=True,
                )
            jax.clear_caches()


if __name__ == "__main__":
    main()
