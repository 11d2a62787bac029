"""Calls and puts as one kind of trade, with the sign as a number, so that they share their compiled programs."""

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..contracts.american import American
from ..contracts.barriers import KnockIn, KnockOut
from ..contracts.base import Contract
from ..contracts.bermudan import Bermudan
from ..contracts.european import European
from ..contracts.payoffs import AbstractPayoff, Call, Digital, DigitalCall, DigitalPut, Put, Vanilla
from ..contracts.shout import Shout
from ..fields import built_in, parameter


@built_in
class _CallOrPut(Vanilla):
    sign: Array = parameter(kw_only=True)  # type: ignore[misc, assignment]


@built_in
class _DigitalCallOrPut(Digital):
    sign: Array = parameter(kw_only=True)  # type: ignore[misc, assignment]


def with_sign_as_number(option: Contract) -> Contract:
    """An equal contract on one asset. One whose rules branch on the sign, as a user's may, is left as it is."""
    plain = option.option if type(option) in (KnockOut, KnockIn) else option  # type: ignore[attr-defined]
    if type(plain) not in (European, Bermudan, American, Shout) or (payoff := _signed(plain)) is None:
        return option
    plain = eqx.tree_at(lambda own: own.payoff, plain, payoff)
    return plain if type(plain) is type(option) else eqx.tree_at(lambda own: own.option, option, plain)


def _signed(option: European | Bermudan | American | Shout) -> AbstractPayoff | None:
    payoff = option.payoff
    if type(payoff) is Call or type(payoff) is Put:
        return _CallOrPut(payoff.strike, payoff.on, sign=np.float64(payoff.sign))
    if (type(payoff) is DigitalCall or type(payoff) is DigitalPut) and type(option) is not American:
        return _DigitalCallOrPut(payoff.strike, payoff.cash, payoff.on, sign=np.float64(payoff.sign))
    return None
