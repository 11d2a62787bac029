"""A Phoenix by `simulate`, beside a vectorised NumPy simulation with antithetic normals, at the same error."""

import dataclasses

import numpy as np
from common import race, reference

import fstjax as fst
from fstjax.cli.support import print_table

PATHS = 2**18


def in_numpy(note: fst.Autocallable, model: fst.Kou, market: fst.Market, seed: int) -> tuple[float, float]:
    """The price and its standard error. The knock-in is watched on the note's dates."""
    rng, times = np.random.default_rng(seed), np.asarray(note.dates)
    sigma, intensity, p_up, up, down = (float(getattr(model, field.name)) for field in dataclasses.fields(model))
    jumps = p_up * up / (up - 1) + (1 - p_up) * down / (down + 1) - 1
    drift = float(market.rate - market.dividend_yield) - sigma**2 / 2 - intensity * jumps
    calls, barriers = (np.broadcast_to(level, times.shape) for level in (note.autocall, note.coupon_barrier))
    spots, value, owed = np.full(PATHS, float(market.spot)), np.zeros(PATHS), np.zeros(PATHS)
    alive, knocked = np.ones(PATHS, bool), np.zeros(PATHS, bool)
    for time, span, call, barrier in zip(times, np.diff(times, prepend=0), calls, barriers, strict=True):
        normals, count = rng.standard_normal(PATHS // 2), rng.poisson(intensity * span * PATHS)
        sizes = rng.standard_exponential(count) * np.where(rng.random(count) < p_up, 1 / up, -1 / down)
        leaps = np.bincount(rng.integers(PATHS, size=count), sizes, PATHS)
        spots *= np.exp(drift * span + sigma * np.sqrt(span) * np.concatenate([normals, -normals]) + leaps)
        knocked |= spots <= float(note.knock_in)
        pays, called, discount = alive & (spots >= barrier), alive & (spots >= call), np.exp(-float(market.rate) * time)
        value += discount * (pays * float(note.coupon) * (1 + owed) + called)
        owed, alive = np.where(pays, 0, owed + note.memory), alive & ~called
    value += discount * alive * np.where(knocked, np.minimum(spots / float(note.strike), 1), 1)
    pairs = float(note.notional) * value.reshape(2, -1).mean(0)
    return pairs.mean(), pairs.std() / np.sqrt(len(pairs))


def main() -> None:
    (note, *world), _ = reference("kou_phoenix")
    note = dataclasses.replace(note, monitoring=note.dates)
    ours = [fst.simulate(note, *world, key=seed, paths=PATHS) for seed in range(20)]
    results = {
        "simulate": (float(ours[0].price), np.sqrt(np.mean([each.error**2 for each in ours]))),
        "NumPy": in_numpy(note, *world, 0),
    }
    seconds = race(lambda: fst.simulate(note, *world, key=0, paths=PATHS), lambda: in_numpy(note, *world, 0))
    costs = [time * error**2 for time, (_, error) in zip(seconds, results.values(), strict=True)]
    rows = [
        [name, f"{price:.5f}", f"{error:.2g}", f"{1e3 * time:.0f}", f"{cost / costs[0]:.1f}"]
        for (name, (price, error)), time, cost in zip(results.items(), seconds, costs, strict=True)
    ]
    title = f"A two-year Phoenix under Kou on {PATHS:,} paths; price gives {fst.price(note, *world):.5f}"
    print_table(title, ["method", "price", "error", "ms", "time for the same error"], rows)


if __name__ == "__main__":
    main()
