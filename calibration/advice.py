"""When a fit is poor, and what would do better."""

import numpy as np

import fstjax as fst
from fstjax.models.composite import has_hidden_state

from .fitting.piecewise.structure import parts_of


def advice(model: fst.Model, rmse: float, inside: float, has_event: bool) -> str | None:
    """A sentence that names a better model if the fit is poor, or None.

    `rmse` is in vol. `inside` is the share of prices inside their spreads, or NaN where there are no spreads.
    `has_event` is whether the quotes show one that the model lacks.
    """
    base, pieces = parts_of(model)
    close = isinstance(pieces, fst.Piecewise) and isinstance(pieces.models.families[0], fst.JumpMixture)
    if not (rmse > 0.01 if np.isnan(inside) else inside < 0.8 if close else inside < 0.5 and rmse > 0.005):
        return None
    if base is not None:
        remedy = "A lower --split leaves the mixture more room, and --model mixture --piecewise the most."
    elif close:
        remedy = (
            "No model here fits more closely. The table of expiries shows where it misses: stale quotes, or an event "
            "on a known date (--event), are the usual causes."
        )
    else:
        remedy = "A piecewise mixture fits most chains inside their spreads: --model mixture --piecewise."
        remedy += " To keep this model as well, add --overlay." * has_hidden_state(model)
    remedy = "An event that the quotes show may explain part of that: give its date (--event). " * has_event + remedy
    shown = "" if np.isnan(inside) else f", and {inside:.0%} of its prices are inside the spread"
    return f"The fit is poor: it is off by {100 * rmse:.2f} vol points{shown}. {remedy}"
