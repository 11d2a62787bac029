"""Time `fstjax risk` on a mixed book under a regime fit, beside the released command.

    python benchmarks/risk.py ../shared/quotes/cboe/spx_2011-01-24.csv [--sizes 200 2000] [--alone]

Every run is a fresh process with an empty compilation cache, from files to a result. A larger book has the same mix,
and no two trades share a maturity, so nothing gains from strips. The release is taken from this repository's history.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

RELEASE = "7c1023a"
MIX = {"european": 75, "digital": 6, "american": 9, "barrier": 5, "bermudan": 3, "shout": 2}


def make_book(size: int, spot: float) -> pd.DataFrame:
    """A month to two years, with strikes spread about the spot as a desk's are."""
    random, kinds, rows = np.random.default_rng(0), np.repeat(list(MIX), list(MIX.values())), []
    for k in range(size):
        kind, years = kinds[37 * k % 100], round(float(np.exp(random.uniform(np.log(1 / 12), np.log(2)))), 4)
        payoff = random.choice(["call", "put"])
        strike = 5 * round(spot * np.exp(0.15 * np.sqrt(years) * random.normal()) / 5)
        row = {"payoff": payoff, "style": "european", "strike": strike, "maturity": years}
        row["quantity"] = random.choice([-1, 1]) * random.integers(1, 50)
        if kind == "digital":
            row |= {"payoff": f"digital-{payoff}", "cash": 100}
        elif kind == "barrier":
            row |= {"knock": "out", "lower": round(min(spot, strike) * random.uniform(0.7, 0.9))}
        elif kind == "bermudan":
            row |= {"payoff": "put", "style": kind, "dates": " ".join(f"{years * j / 4:.6f}" for j in range(1, 5))}
        elif kind == "shout":
            row |= {"payoff": "put", "style": kind, "shouts": 1}
        else:
            row["style"] = kind
        rows.append(row)
    return pd.DataFrame(rows)


def run(folder: Path, *arguments: str) -> tuple[dict, dict[str, float]]:
    """The command's JSON, and its cost. A package in the `folder` comes first."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile() as output:
        began, settings = time.perf_counter(), os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
        command = [sys.executable, "-m", "fstjax", *arguments, "--json"]
        _, status, usage = os.wait4(subprocess.Popen(command, cwd=folder, env=settings, stdout=output).pid, 0)
        if status:
            sys.exit(f"{' '.join(arguments)} failed.")
        output.seek(0)
        megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        cost = {"all s": time.perf_counter() - began, "CPU s": usage.ru_utime + usage.ru_stime, "peak MB": megabytes}
        return json.load(output), cost


def unpack_release(folder: Path) -> None:
    folder.mkdir()
    archive = ["git", "archive", RELEASE, "fstjax", "calibration"]
    subprocess.run(
        ["tar", "-xC", folder], input=subprocess.check_output(archive, cwd=Path(__file__).parents[1]), check=True
    )
    (folder / "calibration").rename(folder / "fstjax" / "calibration")


def timed(label: str, folder: Path, fit: Path, book: Path) -> dict[str, float]:
    risk, cost = run(folder, "risk", f"--fit={fit}", f"--book={book}")
    figures = {f"{stage} s": seconds for stage, seconds in risk["seconds"].items()} | cost
    shown = ", ".join(f"{name} {value:,.0f}" for name, value in figures.items())
    print(f"{label}: {shown}; {sum(row['status'] != 'ok' for row in risk['trades'])} not ok", flush=True)
    return cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("quotes", type=Path)
    parser.add_argument("--sizes", type=int, nargs="+", default=[200, 2000])
    parser.add_argument("--alone", action="store_true", help="skip the release")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, release, saved, book = (Path(name, part) for part in ("", "release", "fit.json", "book.csv"))
        unpack_release(release)
        fit, _ = run(
            release, "calibrate", str(given.quotes.resolve()), "--model=merton", "--regimes=2", f"--out={saved}"
        )
        for size in given.sizes:
            make_book(size, fit["market"]["spot"]).to_csv(book, index=False)
            ours = timed(f"{size:,} trades", folder, saved, book)
            if not given.alone:
                theirs = timed("The release", release, saved, book)
                print("Its cost over ours:", ", ".join(f"{name} {theirs[name] / ours[name]:.1f}" for name in ours))


if __name__ == "__main__":
    main()
