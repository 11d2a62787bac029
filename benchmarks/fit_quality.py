"""How well, how reliably and how fast models are fitted. Each part prints a Markdown table.

    python benchmarks/fit_quality.py table      # the error of each model on each real surface
    python benchmarks/fit_quality.py close      # the share inside the spread, of the fits by pieces
    python benchmarks/fit_quality.py events     # the same with dated jumps, and their implied moves
    python benchmarks/fit_quality.py seeds      # the spread of that error over seeds
    python benchmarks/fit_quality.py coverage   # how often 95% intervals hold the truth
    python benchmarks/fit_quality.py waiting    # the command's first and second run on the largest Cboe chain

The real surfaces are not in the repository: --quotes names their folder. --only keeps those whose label holds a word.
"""

import argparse
import dataclasses
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fstjax as fst
from fstjax.calibration import CalibrationWarning, calibrate, read_quotes
from fstjax.calibration.assessment import share_inside

SURFACES = {
    "DAX 2002": ("surfaces/dax_2002-07-05_long.csv", {}),
    "SPX 2002": ("surfaces/spx_2002-04-18_schoutens_long.csv", {}),
    "SPX 2011": ("cboe/spx_2011-01-24.csv", {}),
    "SPX Mar 2020": ("cboe/spx_2020-03-22_quotedata.dat", {}),
    "SPX Jan 2026": ("yahoo/spx_2026-01-30.csv.gz", {}),
    "SPX Mar 2026": ("cboe/spx_2026-03-14_quotedata.csv", {}),
    "SPX Mar 2026, calls": ("yahoo/spx_2026-03-16_calls.csv", {}),
    "NIFTY 2026": ("nse/option-chain-ED-NIFTY-28-Jul-2026.csv", {"date": "2026-07-24"}),
    "BTC 2025": ("deribit/btc_eth_2025-12-30.csv", {"underlying": "BTC"}),
    "ETH 2025": ("deribit/btc_eth_2025-12-30.csv", {"underlying": "ETH"}),
    "AAPL 2016": ("optionsdx/aapl_2016-01-20.csv", {}),
    "AAPL 2019": ("cboe/aapl_2019-08-25_quotedata.dat", {}),
    "AAPL 2025": ("yahoo/aapl_2025-09-28.csv", {}),
    "SPY 2025": ("cboe/spy_2025-09-25_quotedata.csv", {}),
}
MODELS = {
    "BS": {"model": fst.BlackScholes},
    "Merton": {"model": fst.Merton},
    "Kou": {"model": fst.Kou},
    "VG": {"model": fst.VarianceGamma},
    "NIG": {"model": fst.NIG},
    "CGMY": {"model": fst.CGMY},
    "Heston": {"model": fst.Heston},
    "Bates": {"model": fst.Bates},
    "Kou x2": {"model": fst.Kou, "regimes": 2},
    "Merton x2, jumps": {"model": fst.Merton, "regimes": 2, "switch_jumps": True},
}
EVENTS = {
    "AAPL 2025": ["2025-10-30"],  # earnings
    "AAPL 2016": ["2016-01-27", "2016-04-27"],  # the days after earnings
    "SPY 2025": ["2025-09-26", "2025-10-03", "2025-10-15", "2025-10-29"],  # inflation, jobs, inflation, the Fed
    "NIFTY 2026": ["2026-07-27"],  # the weekend
}


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    row(*names)
    row("---", *["---:"] * (len(names) - 1))


def surfaces(arguments):
    for label, (name, facts) in SURFACES.items():
        if not arguments.only or any(word in label for word in arguments.only):
            yield label, read_quotes(arguments.quotes / name, **facts)


def points(fit, digits=2):
    return f"{100 * fit.rmse_vol:.{digits}f}" + ("" if fit.converged else " (not converged)")


def table(arguments):
    header("Surface", "Quotes", *MODELS)
    for label, surface in surfaces(arguments):
        fits = [calibrate(surface=surface, weights="equal", **keywords) for keywords in MODELS.values()]
        row(label, f"{fits[-1].quotes_used:,}", *map(points, fits))


def close(arguments):
    header("Surface", "Bates", "Mixture, piecewise", "Strikes held out", "Expiries held out", "Heston, overlay")
    for label, surface in surfaces(arguments):
        if surface.quotes["bid"].isna().all():
            continue
        whole, held = calibrate(fst.JumpMixture, surface, piecewise=True), []
        netted = dataclasses.replace(whole.surface, style="european")  # American premiums are found once
        for out in (np.arange(len(netted.quotes)) % 3 == 1, netted.quotes["expiry"].to_numpy() % 3 == 1):
            quotes = calibrate(fst.JumpMixture, netted, piecewise=True, weights=whole.quotes["weight"] * ~out).quotes
            held.append(share_inside(quotes[out]))
        bates, overlay = calibrate(fst.Bates, netted), calibrate(fst.Heston, netted, overlay=True)
        shares = bates.inside_spread, whole.inside_spread, *held, overlay.inside_spread
        row(label, *("" if np.isnan(share) else f"{share:.1%}" for share in shares))


def events(arguments):
    header("Surface", "Events", "Without", "With", "Implied moves")
    arguments.only = arguments.only or list(EVENTS)
    for label, surface in surfaces(arguments):
        plain, dated = (
            calibrate(fst.JumpMixture, surface, piecewise=True, events=own) for own in (None, EVENTS[label])
        )
        moves = ", ".join(f"{move:.1%}" for move in dated.events["implied_move"])
        row(label, ", ".join(EVENTS[label]), f"{plain.inside_spread:.1%}", f"{dated.inside_spread:.1%}", moves)


def seeds(arguments):
    names = ["Merton", "Kou", "Bates", "Kou x2", "Merton x2, jumps"]
    header("Surface", *names)
    for label, surface in surfaces(arguments):
        cells = []
        for name in names:
            fits = [calibrate(surface=surface, weights="equal", seed=seed, **MODELS[name]) for seed in range(4)]
            cells.append(", ".join(dict.fromkeys(points(fit, 3) for fit in sorted(fits, key=lambda f: f.rmse_vol))))
        row(label, *cells)


def coverage(_):
    """Six expiries of 21 strikes, with noise in vol that grows away from the money and equal weights."""
    market, times = fst.Market(100.0, 0.03, 0.01), np.array([0.08, 0.17, 0.25, 0.5, 1.0, 2.0])[:, None]
    distance = np.linspace(-0.5, 0.3, 21)
    strikes = 100 * np.exp(distance * np.sqrt(times))
    options = fst.European(fst.Put(strikes), times)
    terms = pd.DataFrame({"years": np.repeat(times, len(distance)), "strike": strikes.ravel()})
    calm, wild = fst.BlackScholes(0.12), fst.BlackScholes(0.35)
    truths = [
        fst.Merton(0.15, 0.6, -0.15, 0.2),
        fst.Kou(0.15, 1.5, 0.3, 14.0, 8.0),
        fst.NIG(9.0, -4.0, 0.4),
        fst.Heston(0.03, 2.0, 0.05, 0.6, -0.7),
        fst.RegimeSwitching([calm, wild], [[-1, 1], [3, -3]], [0.8, 0.2], [[0, -0.1], [0.04, 0]]),
    ]
    header("Model", "Surfaces", "Intervals that cover", "Least of any parameter")
    for truth in truths:
        vols = np.asarray(fst.implied_vol(fst.price(options, truth, market), options, market))
        generator, covered = np.random.default_rng(0), []
        for draw in range(401):
            noisy = generator.normal(vols, 0.001 * (1 + 4 * abs(distance)) * (draw > 0))
            quotes = terms.assign(iv=noisy.ravel())
            surface = read_quotes(quotes, spot=100, rate=0.03, dividend_yield=0.01, style="european")
            fitted = calibrate(truth, surface, starts=1).parameters
            if draw == 0:  # with no noise, to have the truth in the order of the table
                exact = fitted["value"]
            else:
                covered.append((fitted["value"] - exact).abs() < 1.96 * fitted["standard_error"])
        shares = np.mean(covered, axis=0)
        row(type(truth).__name__, len(covered), f"{shares.mean():.1%}", f"{shares.min():.1%}")


def waiting(arguments):
    header("Flags", "First run, s", "Second run, s")
    for flags in ("--model kou", "--model kou --regimes 2", "--model merton --regimes 2 --switch-jumps"):
        command = [sys.executable, "-m", "fstjax", "calibrate", arguments.quotes / SURFACES["SPX Mar 2020"][0]]
        with tempfile.TemporaryDirectory() as cache:
            seconds, settings = [], os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
            for _ in range(2):
                began = time.perf_counter()
                subprocess.run([*command, *flags.split()], check=True, capture_output=True, env=settings)
                seconds.append(f"{time.perf_counter() - began:.1f}")
        row(f"`{flags}`", *seconds)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (table, close, events, seeds, coverage, waiting)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=parts, default="table")
    parser.add_argument("--quotes", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "quotes")
    parser.add_argument("--only", nargs="+", metavar="WORD")
    given = parser.parse_args()
    if given.part != "coverage" and not given.quotes.is_dir():
        parser.error(f"there is no folder {given.quotes}: pass --quotes")
    warnings.simplefilter("ignore", CalibrationWarning)
    parts[given.part](given)
