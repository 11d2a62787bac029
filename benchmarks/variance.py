"""Heston Americans beside foureng and QuantLib's finite differences, by the method of peers.py; and many regimes."""

import dataclasses
import itertools
import sys
from typing import Any

import foureng as fe
import jax
import numpy as np
import peers
import QuantLib as ql
from common import STRIKES, race, reference
from foureng.products.american import AmericanOption

import fstjax as fst
from fstjax.cli.support import print_table

BOUND = 2e-5
(OPTION, MODEL, MARKET), VALUE = reference("heston_amer_it_v0625_10")
V0, KAPPA, THETA, XI, RHO = map(float, jax.tree.leaves(MODEL))
SPOT, RATE = float(MARKET.spot), float(MARKET.rate)


def chain(strike: float = SPOT, dates: int = 8, **grid: Any) -> float:
    terms = fe.ForwardSpec(SPOT, RATE, 0.0, 0.25), fe.HestonParams(KAPPA, THETA, XI, RHO, V0)
    option = AmericanOption(strike, 0.25, -1)
    return fe.cos_ctmc_american_price("heston", *terms, option, base_dates=dates, grid=fe.CTMCVarianceGrid(**grid))


def differences(steps: int = 100, spots: int = 100, variances: int = 50) -> float:
    rate, payout = (ql.YieldTermStructureHandle(ql.FlatForward(peers.TODAY, r, ql.Actual360())) for r in (RATE, 0.0))
    process = ql.HestonProcess(rate, payout, ql.QuoteHandle(ql.SimpleQuote(SPOT)), V0, KAPPA, THETA, XI, RHO)
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, SPOT), ql.AmericanExercise(peers.TODAY, peers.TODAY + 90)
    )
    option.setPricingEngine(ql.FdHestonVanillaEngine(ql.HestonModel(process), steps, spots, variances))
    return option.NPV()


def one() -> list[peers.Row]:
    inputs, sizes = (OPTION, MODEL, MARKET), itertools.product((1, 2, 4), (8, 12, 16), (32, 64, 128))
    chains = [{"dates": dates, "n_states": states, "N": terms} for dates, states, terms in sizes]
    meshes = [{"steps": 2 * size, "spots": size, "variances": size // 4} for size in (50, 70, 100, 140, 200, 280)]
    return [
        peers.compare("American, foureng", inputs, VALUE, BOUND, chain, chains, default=False),
        peers.compare("American, QuantLib", inputs, VALUE, BOUND, differences, meshes, slow=True),
    ]


def strip() -> peers.Row:
    """The peer prices each strike by itself. It is timed on every tenth, and its time is scaled up.

    A setting is dropped at its first strike over the bound. If all are, the last stands, and flatters the peer.
    """
    strikes = STRIKES * SPOT / 100
    inputs = dataclasses.replace(OPTION, payoff=fst.Put(strikes)), MODEL, MARKET
    truth = np.asarray(jax.jit(lambda: fst.price(*inputs, accuracy=fst.Grid(2048, 256, variances=44)))())
    jitted, some = jax.jit(fst.price).lower(*inputs).compile(), strikes[::10]
    for dates, states, terms in ((4, 12, 128), (8, 12, 128), (16, 16, 128), (16, 16, 256)):
        setting, error = {"dates": dates, "n_states": states, "N": terms}, 0.0
        for strike, value in zip(strikes[::-1], truth[::-1], strict=True):  # those near the boundary first
            if (error := max(error, abs(chain(strike, **setting) - value) / SPOT)) > BOUND:
                break
        print(f"101 Americans: {error:.1e} at {setting}", file=sys.stderr, flush=True)
        if error <= BOUND:
            break
    works = lambda: jitted(*inputs), lambda: fst.price(*inputs), lambda: [chain(strike, **setting) for strike in some]
    ours, eager, theirs = race(*works, repeats=3)
    errors = [f"{each:.0e}" for each in (np.abs(jitted(*inputs) - truth).max() / SPOT, error)]
    seconds = ours, theirs * len(strikes) / len(some)
    return peers.row("101 Americans, foureng", errors, seconds, [None, peers.milliseconds(eager), None, None])


def regimes(count: int = 20) -> None:
    rates = 4.0 * (np.eye(count, k=1) + np.eye(count, k=-1))
    parts = [fst.BlackScholes(sigma) for sigma in np.linspace(0.1, 0.5, count)]
    model = fst.RegimeSwitching(parts, rates - np.diag(rates.sum(1)), np.full(count, 1 / count))
    put, market = fst.Put(100), fst.Market(100, 0.05)
    options = fst.European(put, 1), fst.Bermudan(put, np.arange(1, 13) / 12), fst.American(put, 1)
    for option in (*options, fst.KnockOut(options[0], 80)):
        (seconds,) = race(lambda option=option: fst.price(option, model, market), repeats=3)
        print(f"{type(option).__name__} under {count} regimes: {peers.milliseconds(seconds)} ms")


if __name__ == "__main__":
    ql.Settings.instance().evaluationDate = peers.TODAY
    print_table("Heston beside the peers", peers.COLUMNS, [*one(), strip()])
    regimes()
