"""Write the bundled chain, calibration/data/synthetic_chain.csv. It is synthetic: Kou prices with seeded noise."""

from pathlib import Path

import numpy as np
import pandas as pd

import fstjax as fst

MODEL = fst.Kou(sigma=0.14, intensity=2.0, p_up=0.3, eta_up=25.0, eta_down=10.0)
MARKET = fst.Market(spot=100.0, rate=0.04, dividend_yield=0.015)
TODAY = pd.Timestamp("2025-01-17")
DAYS = np.array([28, 63, 91, 182, 364, 728])
STRIKES = np.arange(70.0, 131.0, 2.5)
TARGET = Path(__file__).resolve().parents[1] / "calibration" / "data" / "synthetic_chain.csv"


def chain() -> pd.DataFrame:
    generator = np.random.default_rng(0)
    days, strikes = np.meshgrid(DAYS, STRIKES, indexing="ij")
    sides = []
    for name, payoff in (("call", fst.Call), ("put", fst.Put)):
        fair = np.asarray(fst.price(fst.European(payoff(STRIKES), DAYS[:, None] / 365), MODEL, MARKET)).ravel()
        half_spread = 0.005 + 0.015 * np.sqrt(fair)
        mid = fair + half_spread * generator.uniform(-0.7, 0.7, len(fair))
        columns = {
            "underlying": "SYNTHETIC",
            "quote_date": TODAY,
            "spot": float(MARKET.spot),
            "style": "european",
            "expiry": TODAY + pd.to_timedelta(days.ravel(), "D"),
            "type": name,
            "strike": strikes.ravel(),
            "bid": np.maximum(np.floor(100 * (mid - half_spread)), 0) / 100,
            "ask": np.ceil(100 * (mid + half_spread)) / 100,
        }
        sides.append(pd.DataFrame(columns))
    return pd.concat(sides).sort_values(["expiry", "strike", "type"])


if __name__ == "__main__":
    terms = " ".join(f"{name}={value:g}" for name, value in fst.to_dict(MODEL).items() if name != "type")
    title = f"SYNTHETIC quotes and not market data: Kou {terms} with noise (benchmarks/make_demo_chain.py)\n"
    TARGET.write_text(title + chain().to_csv(index=False, lineterminator="\n"))
    print(f"Wrote {TARGET}")
