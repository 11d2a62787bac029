"""Time `price_book` from file to file, on books of 10,000 to 100,000 contracts.

    python benchmarks/book.py [--greeks] [--repeats N]

Every contract is distinct and every book has the same mix, so that no size gains from more repeats or longer strips.
Each size runs in a fresh process, after a small book has compiled the programs.
"""

import argparse
import json
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm, poisson

import fstjax as fst

SIZES = (10_000, 20_000, 50_000, 100_000)
STRIP = 50
SPOT, RATE = 100.0, 0.05
SIGMA, INTENSITY, JUMP_MEAN, JUMP_STD = 0.15, 0.5, -0.1, 0.2


def make_book(size: int) -> pd.DataFrame:
    """Strips of 50 strikes, each at a maturity of its own. One strip in 50 is of American puts."""
    random = np.random.default_rng(size)
    strip = np.arange(size) // STRIP
    return pd.DataFrame(
        {
            "id": [f"T{k}" for k in range(size)],
            "payoff": np.where(strip % 2, "call", "put"),
            "style": np.where(strip % 50, "european", "american"),
            "strike": random.uniform(70, 130, size),
            "maturity": random.uniform(0.05, 2, strip[-1] + 1)[strip],
            "quantity": random.integers(-100, 100, size),
        }
    ).sample(frac=1, random_state=0)


def merton_series(table: pd.DataFrame) -> np.ndarray:
    """European prices, as a Poisson mixture of Black-Scholes ones."""
    strike, years = table["strike"].to_numpy(), table["maturity"].to_numpy()
    sign, growth = np.where(table["payoff"] == "call", 1, -1), JUMP_MEAN + JUMP_STD**2 / 2
    total = np.zeros(len(table))
    for jumps in range(25):
        forward = SPOT * np.exp((RATE - INTENSITY * np.expm1(growth)) * years + jumps * growth)
        root = np.sqrt(SIGMA**2 * years + jumps * JUMP_STD**2)
        d1 = np.log(forward / strike) / root + root / 2
        black = sign * (forward * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - root)))
        total += poisson.pmf(jumps, INTENSITY * years) * black
    return np.exp(-RATE * years) * total


def measure(size: int, greeks: bool, repeats: int) -> dict[str, float]:
    model, market = fst.Merton(SIGMA, INTENSITY, JUMP_MEAN, JUMP_STD), fst.Market(SPOT, RATE)
    with tempfile.TemporaryDirectory() as folder:

        def timed(count: int) -> tuple[float, float, pd.DataFrame]:
            make_book(count).to_csv(Path(folder, "book.csv"), index=False)
            wall, busy = time.perf_counter(), time.process_time()
            table = fst.price_book(Path(folder, "book.csv"), model, market, greeks=greeks, out=Path(folder, "out.csv"))
            return time.perf_counter() - wall, time.process_time() - busy, table

        first = timed(3 * STRIP)[0]
        walls, busies, tables = zip(*(timed(size) for _ in range(repeats)), strict=True)
    european = tables[0][tables[0]["style"] == "european"]
    return {
        "contracts": size,
        "seconds": statistics.median(walls),
        "us each": 1e6 * statistics.median(walls) / size,
        "CPU us each": 1e6 * statistics.median(busies) / size,
        "compile s": first,
        "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
        "not ok": int((tables[0]["status"] != "ok").sum()),
        "European error": float(np.abs(european["price"] - merton_series(european)).max()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--greeks", action="store_true")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--size", type=int, help="measure this size alone, in this process")
    given = parser.parse_args()
    if given.size:
        print(json.dumps(measure(given.size, given.greeks, given.repeats)))
        return
    commands = ([sys.executable, *sys.argv, "--size", str(size)] for size in SIZES)
    table = pd.DataFrame([json.loads(subprocess.check_output(command)) for command in commands])
    print(table.to_string(index=False, float_format="{:.4g}".format))
    power = np.polyfit(np.log(table["contracts"]), np.log(table["seconds"]), 1)[0]
    print(f"Time grows as contracts to the power {power:.2f}.")


if __name__ == "__main__":
    main()
