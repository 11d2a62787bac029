"""fstjax beside foureng and QuantLib, in one run.

Ours always has default settings. A peer gets the fastest of a ladder of settings that meets the same bound, and its
default is timed too. Errors are shares of the spot, against a reference price or our own much finer solve.
"""

import functools
import itertools
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import foureng as fe
import jax
import numpy as np
import pandas as pd
import QuantLib as ql
from common import STRIKES, call_strip, once, peak_gigabytes, race, reference
from foureng.models.registry import MODEL_REGISTRY
from foureng.products.american import AmericanOption

import fstjax as fst
from fstjax.calibration import CalibrationWarning, calibrate, read_quotes
from fstjax.cli.support import print_table

DAX = Path(__file__).resolve().parents[2] / "shared" / "quotes" / "surfaces" / "dax_2002-07-05_long.csv"
TODAY = ql.Date(5, 7, 2002)
AMERICAN_LADDER = [{"base_dates": m, "N": n} for m, n in itertools.product((1, 2, 4, 8), (128, 256, 512, 1024))]
COLUMNS = ["work", "our error", "its error", "our ms", "its ms", "ratio", "its default ms", "eager ms", "first s", "MB"]
Row = list[Any]


def theirs(option: Any, model: Any, market: Any) -> tuple[str, Any, Any]:
    forward = fe.ForwardSpec(*map(float, (market.spot, market.rate, market.dividend_yield, option.maturity)))
    if isinstance(model, fst.RegimeSwitching):
        sigmas = [float(regime.sigma) for regime in model.regimes]
        return (
            "regime_switching",
            forward,
            fe.RegimeSwitchingBsmParams(sigmas, model.generator.tolist(), model.initial.tolist()),
        )
    p = [float(leaf) for leaf in jax.tree.leaves(model)]
    name, build = {
        fst.Merton: ("merton_jd", lambda: fe.MertonJDParams(*p)),
        fst.VarianceGamma: ("vg", lambda: fe.VGParams(p[0], p[2], p[1])),
        fst.CGMY: ("cgmy", lambda: fe.CgmyParams(*p[:4])),
        fst.Kou: ("kou", lambda: fe.KouParams(*p)),
        fst.NIG: ("nig", lambda: fe.NigParams(*_subordinated(*p))),
        fst.BlackScholes: ("bsm", lambda: fe.BsmParams(*p)),
    }[type(model)]
    return name, forward, build()


def compare(
    name: str,
    inputs: tuple,
    truth: Any,
    bound: float,
    peer: Callable[..., Any],
    ladder: Iterable[dict],
    slow: bool = False,
    default: bool = True,
) -> Row:
    """A `slow` peer's default would take minutes and is left out; its ladder, cheapest first, ends on success."""

    def error(prices: Any) -> float:
        return float(np.max(np.abs(np.asarray(prices) - truth)) / inputs[2].spot)

    prices, first = once(lambda: fst.price(*inputs))
    jitted = jax.jit(fst.price).lower(*inputs).compile()
    untuned, trials = once(peer)[1] if default and not slow else None, []
    for setting in ladder:
        trials.append((*once(functools.partial(peer, **setting)), setting))
        if slow and error(trials[-1][0]) <= bound:
            break
    # If no setting meets the bound, the most accurate one stands.
    best, seconds, setting = min(trials, key=lambda trial: (max(error(trial[0]), bound), trial[1]))
    works = lambda: jitted(*inputs), lambda: fst.price(*inputs), lambda: peer(**setting)
    ours, eager, tuned = race(*works, repeats=int(np.clip(1 / seconds, 3, 101)))
    print(f"{name}: {1e3 * ours:.3g} ms against {1e3 * tuned:.3g} ms at {setting}", file=sys.stderr, flush=True)
    errors = [f"{error(each):.0e}" for each in (prices, best)]
    megabytes = jitted.memory_analysis().temp_size_in_bytes / 2**20
    return row(name, errors, (ours, tuned), [*map(milliseconds, (untuned, eager)), f"{first:.1f}", f"{megabytes:.1f}"])


def milliseconds(seconds: float | None) -> str | None:
    return seconds and f"{float(f'{1e3 * seconds:.3g}'):,g}"


def row(name: str, errors: list[str], seconds: Sequence[float], others: Row) -> Row:
    return [name, *errors, *map(milliseconds, seconds), f"{float(f'{seconds[1] / seconds[0]:.2g}'):g}", *others]


def european_strip(case: str) -> Row:
    inputs = call_strip(case)
    name, forward, parameters = theirs(*inputs)
    cumulants = MODEL_REGISTRY[name].cumulants(forward, parameters)

    def peer(**grid: Any) -> Any:
        return fe.price_strip(
            name, "cos", STRIKES, forward, parameters, grid=fe.cos_auto_grid(cumulants, **grid) if grid else None
        )

    ladder = [{"N": 2**k, "L": width} for k in range(5, 15) for width in (6, 8, 10, 14)]
    return compare(f"101 Europeans, {type(inputs[1]).__name__}", inputs, peer(N=2**16, L=20), 1e-8, peer, ladder)


def american(label: str, case: str) -> Row:
    inputs, value = reference(case)
    product = AmericanOption(float(inputs[0].payoff.strike), float(inputs[0].maturity), -1)
    if isinstance(inputs[1], fst.RegimeSwitching):
        peer, ladder = fe.cos_ctmc_american_price, [{"base_dates": m} for m in (1, 2, 4, 8, 16)]
    else:
        peer, ladder = fe.cos_american_price, AMERICAN_LADDER
    return compare(label, inputs, value, 1e-5, functools.partial(peer, *theirs(*inputs), product), ladder)


def american_strip_under_jumps() -> Row:
    (_, model, market), _ = reference("table10")
    inputs = fst.American(fst.Put(STRIKES), 0.25), model, market
    terms = theirs(*inputs)

    def peer(**setting: int) -> Any:
        return [fe.cos_american_price(*terms, AmericanOption(strike, 0.25, -1), **setting) for strike in STRIKES]

    ladder = [{"base_dates": m, "N": n} for m, n in ((1, 512), (2, 512), (4, 512), (8, 512), (8, 1024), (16, 1024))]
    truth = fst.price(*inputs, accuracy="high")
    return compare("101 Americans, Merton", inputs, truth, 1e-5, peer, ladder, slow=True)


def flat(rate: float) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))


def black_scholes_strip() -> tuple[tuple, Callable[..., Any]]:
    """Our inputs, and QuantLib's prices by the name of a scheme."""
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.2, ql.Actual365Fixed()))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), flat(0), flat(0.05), volatility)
    exercise = ql.AmericanExercise(TODAY, TODAY + 365)
    options = [ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, k), exercise) for k in STRIKES]

    def peer(scheme: str = "accurateScheme") -> Any:
        engine = ql.QdFpAmericanEngine(process, getattr(ql.QdFpAmericanEngine, scheme)())
        return [option.setPricingEngine(engine) or option.NPV() for option in options]

    return (fst.American(fst.Put(STRIKES), 1), fst.BlackScholes(0.2), fst.Market(100, 0.05)), peer


def american_strip_without_jumps() -> Row:
    inputs, peer = black_scholes_strip()
    return compare(
        "101 Americans, QuantLib", inputs, peer("highPrecisionScheme"), 1e-5, peer, [{"scheme": "fastScheme"}]
    )


def barrier() -> Row:
    inputs, value = reference("fl08_nig_dop_n252")
    terms = "nig", fe.ForwardSpec(100, 0.05, 0.02, 1.0), fe.NigParams(*_subordinated(15, -5, 0.5))
    peer = functools.partial(
        fe.hilbert_barrier_price, *terms, strike=100, barrier=80, maturity=1.0, barrier_type="down_out", cp=-1
    )
    ladder = [{"N": 2**k, "h": h} for k in range(9, 15) for h in (0.2, 0.4, 0.8)]
    return compare("Barrier, 252 dates", inputs, value, 1e-6, peer, ladder)


def _subordinated(alpha: float, beta: float, delta: float) -> tuple[float, float, float]:
    """NIG as (sigma, nu, theta)."""
    gamma = (alpha**2 - beta**2) ** 0.5
    return (delta / gamma) ** 0.5, 1 / (delta * gamma), beta * delta / gamma


def fit(name: str, start: fst.Model, peer: Callable[[], float]) -> Row:
    """In these rows the errors are each side's RMSE in vol."""
    ours = functools.partial(calibrate, start, read_quotes(DAX), weights="equal", starts=1)
    result, first = once(ours)
    errors = [f"{result.rmse_vol:.5f}", f"{peer():.5f}"]
    return row(name, errors, race(ours, peer, repeats=5), [None, None, f"{first:.1f}", None])


def kou_fit() -> Row:
    quotes, start = read_quotes(DAX).quotes, (0.2, 1.0, 0.3, 20.0, 8.0)
    market = fe.MarketQuotes(
        1.0, 0.0, 0.0, *(np.array(x) for x in (quotes.maturity, quotes.strike / quotes.forward, quotes.vol))
    )
    return fit("Kou fit, foureng", fst.Kou(*start), lambda: fe.calibrate("kou", market, fe.KouParams(*start)).rmse_iv)


def bates_fit() -> Row:
    table, start = pd.read_csv(DAX), (0.0433, 1.0, 0.0433, 1.0, 0.0, 1.1098, -0.1285, 0.1702)
    rates = table.groupby("days").zero_rate.first()
    dates = [TODAY, *(TODAY + int(days) for days in rates.index)]
    curve = ql.YieldTermStructureHandle(ql.ZeroCurve(dates, [rates.iloc[0], *rates], ql.Actual365Fixed()))
    spot, in_vol = float(table.spot[0]), ql.BlackCalibrationHelper.ImpliedVolError

    def peer() -> float:
        model = ql.BatesModel(ql.BatesProcess(curve, flat(0), ql.QuoteHandle(ql.SimpleQuote(spot)), *start))
        engine, helpers = ql.BatesEngine(model, 64), []
        for row in table.itertuples():
            terms = ql.Period(int(row.days), ql.Days), ql.NullCalendar(), spot, float(row.strike)
            helpers.append(
                ql.HestonModelHelper(*terms, ql.QuoteHandle(ql.SimpleQuote(row.implied_vol)), curve, flat(0), in_vol)
            )
            helpers[-1].setPricingEngine(engine)
        model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
        return float(np.sqrt(np.mean([helper.calibrationError() ** 2 for helper in helpers])))

    return fit("Bates fit, QuantLib", fst.Bates(*start), peer)


def own_costs() -> None:
    inputs = reference("table10")[0]
    price, gradient = jax.jit(fst.price), jax.jit(jax.grad(fst.price, argnums=1))
    priced, differentiated = race(lambda: price(*inputs), lambda: gradient(*inputs))
    print(f"Gradient in all parameters: {differentiated / priced:.1f} times the price")


def main() -> None:
    warnings.simplefilter("ignore", CalibrationWarning)
    ql.Settings.instance().evaluationDate = TODAY
    rows = [european_strip(case) for case in ("surkov_merton_call", "fo08_vg_T1", "ao07_cgmy_Y0.8")]
    rows += [american(f"American, Table {number}", f"table{number}") for number in (3, 10, 11)]
    rows += [american_strip_under_jumps(), american_strip_without_jumps(), barrier()]
    rows.append(american("American, two regimes", "rs_american_S1_sH0.4_regH"))
    if DAX.exists():
        rows += [kou_fit(), bates_fit()]
    else:
        print("The fits are left out: the DAX surface (../shared/quotes) is not on this machine.")
    print_table("Beside the peers", COLUMNS, rows)
    own_costs()
    print(f"Peak memory of this whole run: {peak_gigabytes():.1f} GB")


if __name__ == "__main__":
    main()
