"""Draws docs/fit.png, the README's picture."""

from pathlib import Path

import fstjax as fst
from fstjax.calibration import calibrate, plot_smiles, read_quotes

ROOT = Path(__file__).parents[1]

if __name__ == "__main__":
    fit = calibrate(fst.JumpMixture, read_quotes(ROOT / "calibration" / "data" / "synthetic_chain.csv"), piecewise=True)
    plot_smiles(fit, expiries=[0, 2, len(fit.expiries) - 1]).savefig(ROOT / "docs" / "fit.png", dpi=90)
