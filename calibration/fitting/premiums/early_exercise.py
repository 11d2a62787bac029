"""American quotes: take out the model's own early-exercise premium, fit the Europeans that are left, and repeat."""

import pandas as pd

from .. import premiums
from . import AnySolution


def settle(solution: AnySolution, assumptions: list[str]) -> AnySolution:
    def negligible(misses: pd.Series) -> float:
        return max(1e-6, 0.02 * solution.usual_miss(misses))

    remedy = "Give the interest rate (--rate), which American quotes determine poorly"
    settled, sure = premiums.settle(solution, solution.surface, negligible, "the early-exercise premium", remedy)
    if not sure:
        assumptions.append("Under this model, some of the American prices behind that premium may miss their bound.")
    return settled


def netted(solution: AnySolution, assumptions: list[str]) -> AnySolution:
    """The solution fitted again net of early exercise, if the quotes are American. It says how in `assumptions`."""
    if solution.surface.style != "american":
        return solution
    if solution.surface.from_vols:
        assumptions.append("The quoted vols were taken to be net of the early-exercise premium already.")
        return solution
    assumptions.append("The model's own early-exercise premium was taken out of the American quotes.")
    return settle(solution, assumptions)
