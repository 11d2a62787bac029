"""Quotes on a share that pays cash: take out what the dividends add under the model, fit what is left, and repeat.

A fit sees each option through its forward alone. But a spot that drops by a fixed amount is more volatile than one
that pays a yield, so the same forward gives a higher price. That difference counts as premium, with any for early
exercise.
"""

import dataclasses

from ...quotes import Surface
from .. import premiums
from . import AnySolution


def set_aside(surface: Surface) -> Surface:
    """What a first fit sees: Europeans, on a share whose dividends are a yield."""
    return dataclasses.replace(surface, style="european", dividends=())


def settle(solution: AnySolution, surface: Surface, assumptions: list[str]) -> AnySolution:
    """From a fit to `set_aside(surface)`, iterate until a new premium barely moves the quotes' vols."""
    solution, sure = premiums.settle(
        solution,
        surface,
        lambda misses: max(1e-5, 0.1 * misses.median()),
        "the dividends' effect on the prices",
        "Check their amounts, and give the interest rate (--rate)",
    )
    also = " and early exercise" if surface.style == "american" and not surface.from_vols else ""
    assumptions.append(f"What the cash dividends{also} add to each price under the model was taken out of the quotes.")
    if not sure:
        assumptions.append("Under this model, some of the prices behind that may miss their bound.")
    return solution
