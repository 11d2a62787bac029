"""An American and a barrier under local volatility, beside QuantLib's finite differences.

Both start from one smile. QuantLib's local volatility is Dupire's and ours is Bass's, and those differ between the
expiries, so each is judged against its own converged price. Each gets the fastest of a ladder of grids that is within
the error, and stays within it on the next grid too. QuantLib runs twice: from the implied vols, as it usually does, and
from a table of the local vols that it has worked out beforehand.
"""

import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import QuantLib as ql
from common import once, race

import fstjax as fst
from fstjax.cli.support import print_table

TODAY, DAYS = ql.Date(5, 1, 2026), np.array([91, 182, 365, 730])
MODEL, MARKET = fst.Heston(0.03, 2, 0.05, 0.6, -0.7), fst.Market(100, 0.05, 0.02)
STRIKE, BARRIER, BASIS = 105.0, 80.0, ql.Actual365Fixed()
THEIR_GRIDS = [(round(25 * 2 ** (k / 2)), round(25 * 2 ** (k / 2) * ratio)) for k in range(11) for ratio in (1, 2, 4)]
OUR_GRIDS = [fst.Grid(*grid) for grid in itertools.product((128, 256, 512, 1024), (32, 64, 128))]


def their_processes() -> dict[str, Any]:
    spot, times = ql.QuoteHandle(ql.SimpleQuote(100)), DAYS / 365
    rate, payout = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, BASIS)) for x in (0.05, 0.02))
    strikes = 100 * np.exp(np.linspace(-0.9, 0.35, 26))
    puts = fst.European(fst.Put(strikes[:, None]), times)
    vols = np.asarray(fst.implied_vol(fst.price(puts, MODEL, MARKET), puts, MARKET))
    dates = [TODAY + int(days) for days in DAYS]
    surface = ql.BlackVarianceSurface(
        TODAY, ql.NullCalendar(), dates, strikes.tolist(), ql.Matrix(vols.tolist()), BASIS
    )
    surface.setInterpolation("bicubic")
    surface.enableExtrapolation()
    implied = ql.BlackVolTermStructureHandle(surface)
    dupire = ql.NoExceptLocalVolSurface(implied, rate, payout, spot, 0.2)
    dupire.enableExtrapolation()
    times, levels = np.linspace(0.01, 1, 100).tolist(), np.geomspace(strikes[1], strikes[-2], 200).tolist()
    rows = ql.Matrix([[dupire.localVol(time, level, True) for time in times] for level in levels])
    table = ql.FixedLocalVolSurface(TODAY, times, levels, rows, BASIS)
    table.enableExtrapolation()
    return {
        name: ql.GeneralizedBlackScholesProcess(spot, payout, rate, implied, ql.LocalVolTermStructureHandle(local))
        for name, local in (("implied vols", dupire), ("a table", table))
    }


def their_price(is_barrier: bool, process: Any, grid: tuple[int, int]) -> float:
    payoff, terms = ql.PlainVanillaPayoff(ql.Option.Put, STRIKE), (*grid, 2, ql.FdmSchemeDesc.Douglas(), True)
    if is_barrier:
        option = ql.BarrierOption(ql.Barrier.DownOut, BARRIER, 0.0, payoff, ql.EuropeanExercise(TODAY + 365))
        option.setPricingEngine(ql.FdBlackScholesBarrierEngine(process, *terms))
    else:
        option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + 365))
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, *terms))
    return option.NPV()


def their_converged(price: Callable[[tuple[int, int]], float]) -> float:
    """Its error is of first order, so it is extrapolated."""
    return 2 * price((3200, 3200)) - price((1600, 1600))


def cheapest(
    price: Callable[[Any], Any], grids: Sequence[Any], finer: Callable[[Any], Any], truth: float, bound: float
):
    def error(grid: Any) -> float:
        return abs(float(price(grid)) - truth) / 100

    for grid in grids:
        if error(grid) <= bound and error(finer(grid)) <= bound:
            break
    return functools.partial(price, grid), error(grid), grid


def main() -> None:
    warnings.simplefilter("ignore", fst.AccuracyWarning)
    ql.Settings.instance().evaluationDate = TODAY
    model, processes, rows = fst.LocalVolatility(MODEL, DAYS / 365), their_processes(), []
    ready, put = model.prepared(0.0), fst.Put(STRIKE)
    options = {"American": (fst.American(put, 1), 2e-5), "Barrier": (fst.KnockOut(fst.European(put, 1), BARRIER), 1e-4)}
    jitted = jax.jit(fst.price, static_argnames="accuracy")
    for name, (option, bound) in options.items():
        truth = float(fst.price(option, model, MARKET, accuracy="high"))
        ours, our_error, our_grid = cheapest(
            lambda grid, option=option: jitted(option, ready, MARKET, accuracy=grid),
            sorted(OUR_GRIDS, key=lambda grid: grid.points * grid.steps),
            lambda grid: fst.Grid(2 * grid.points, grid.steps),
            truth,
            bound,
        )
        for source, process in processes.items():
            price = functools.partial(their_price, name == "Barrier", process)
            grids = sorted(THEIR_GRIDS, key=np.prod)
            theirs, error, grid = cheapest(
                price, grids, lambda grid: (2 * grid[0], 2 * grid[1]), their_converged(price), bound
            )
            tuned, default, peer = race(ours, functools.partial(fst.price, option, model, MARKET), theirs)
            errors, times = (f"{x:.0e}" for x in (our_error, error)), (f"{1e3 * x:.3g}" for x in (tuned, default, peer))
            grids = f"{our_grid.steps} x {our_grid.points}", "{} x {}".format(*grid)
            rows.append([name, source, *errors, *grids, *times, f"{peer / tuned:.2g}"])
    columns = ["option", "QuantLib from", "our error", "its error", "our grid", "its grid", "our ms", "our default ms"]
    print_table("Under local volatility", [*columns, "its ms", "ratio"], rows)
    print(f"Building the local volatility: {1e3 * once(lambda: model.prepared(1e-12))[1]:.0f} ms, once for all prices.")


if __name__ == "__main__":
    main()
