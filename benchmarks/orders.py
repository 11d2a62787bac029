"""Measured orders of convergence of the default scheme: log2 of the ratio of successive changes, as a size doubles."""

import warnings

import numpy as np
from common import reference

import fstjax as fst
from fstjax.cli.support import print_table

# name: (reference case, coarsest points, coarsest steps or None where stepping is exact in time)
LADDERS = {
    "Bermudan": ("bermudan_greeks_bs", 128, None),
    "American, from 256 points": ("benchop_1b_S100", 256, 24),
    "American, from 512 points": ("benchop_1b_S100", 512, 24),
    "Barrier on dates": ("fas_doc_H95_n5", 128, None),
    "Continuous barrier": ("table12", 512, 16),
    "Continuous barrier, pure jumps": ("kud_cgmy_dop_S101", 1024, 16),
    "Shout": ("reset_put_bs", 256, 24),
    "Cash dividend": ("hhl_european", 32, None),
    "Two assets, European": ("table17", 32, None),
}


def order(inputs: tuple, grids: list[fst.Grid]) -> list[str]:
    """The mean order over two doublings, and the last change."""
    changes = np.abs(np.diff([fst.price(*inputs, accuracy=grid) for grid in grids]))
    return [f"{np.log2(changes[0] / changes[2]) / 2:.1f}", f"{changes[2] / inputs[2].spot.ravel()[0]:.0e}"]


def main() -> None:
    warnings.simplefilter("ignore", fst.AccuracyWarning)
    rows = []
    for name, (case, points, steps) in LADDERS.items():
        inputs, _ = reference(case)
        space = order(inputs, [fst.Grid(points * 2**k, steps and 2 * steps) for k in range(4)])
        time = order(inputs, [fst.Grid(8192, steps * 2**k) for k in range(4)]) if steps else ["exact", None]
        rows.append([name, case, *space, *time])
    print_table("Orders", ["contract", "case", "in space", "last change / spot", "in time", "last change / spot"], rows)


if __name__ == "__main__":
    main()
