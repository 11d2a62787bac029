"""The exercise style, from the quotes themselves.

European prices obey put-call parity at some rate. American ones obey it only net of an early-exercise premium.
"""

import numpy as np
import pandas as pd

from fstjax.io.listings import US

from ..black import Floats
from ..conventions.chain import QuoteChain, Schedule
from ..errors import QuoteError, flag
from . import american, parity
from .parity import Pairs

# How much better, in all and as a share, one style must fit before it is believed.
_MARGIN, _SHARE = 2.0, 0.85
# A forward that depends on the style by less than this is not worth a question.
_HARMLESS = 0.003


def from_evidence(live: pd.DataFrame, chain: QuoteChain, notes: list[str]) -> str:
    """The style that the `live` options' prices prove, or else the usual one on their exchange."""
    presumed = "american" if chain.exchange == US and chain.kind != "vols" else "european"
    pairs = {} if chain.kind == "vols" or chain.in_coin else parity.pair_up(live)
    proven = _proven(pairs, chain.spot, presumed, chain.dividends) if pairs else None
    why = {
        "european": "European, as put-call parity holds without an early-exercise premium" if proven else "European",
        "american": "American, as put-call parity holds only net of an early-exercise premium"
        if proven
        else "American, as US options on shares and funds are",
    }
    notes.append(f"The options were taken to be {why[proven or presumed]}; pass {flag('style')} if they are not.")
    return proven or presumed


def _proven(pairs: dict[float, Pairs], stated_spot: float | None, presumed: str, dividends: Schedule) -> str | None:
    """The style under which parity clearly holds better. If there is none and it matters, the user is asked."""
    pairs = {time: american.thinned(expiry) for time, expiry in pairs.items()}
    spot = american.rough_spot(pairs, stated_spot, dividends=dividends)
    plain, early = american.flat_rate(pairs, None), american.flat_rate(pairs, spot, dividends=dividends)
    best = "european" if plain.loss <= early.loss else "american"
    least, most = sorted([plain.loss, early.loss])
    if least < min(most - _MARGIN, _SHARE * most):
        return best
    if not early.is_clear or (best == presumed and least < most / 2):
        return None

    def forwards(pairs: dict[float, Pairs], rate: float) -> Floats:
        return np.array([parity.forward(expiry, np.exp(-rate * time), 6) for time, expiry in pairs.items()])

    net = american.european(pairs, dict.fromkeys(pairs, early.rate), spot, dividends)
    if (gap := np.abs(forwards(net, early.rate) / forwards(pairs, plain.rate) - 1).max()) > _HARMLESS:
        raise QuoteError(
            "Neither the file nor its prices show whether the options are European or American, and that moves a "
            f"forward by {gap:.1%}. Pass {flag('style')}."
        )
    return None
