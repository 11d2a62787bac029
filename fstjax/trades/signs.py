"""Calls and puts as one kind of trade, with the sign as a number, so that they share their compiled programs."""

from typing import Any

import equinox as eqx
from jaxtyping import Array

from ..contracts.american import American
from ..contracts.barriers import KnockIn, KnockOut
from ..contracts.base import Contract
from ..contracts.bermudan import Bermudan
from ..contracts.european import European
from ..contracts.payoffs import Call, Digital, DigitalCall, DigitalPut, Put, Vanilla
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
    if type(option) is KnockOut or type(option) is KnockIn:
        return eqx.tree_at(lambda barrier: barrier.option, option, with_sign_as_number(option.option))
    if type(option) not in (European, Bermudan, American, Shout):
        return option
    payoff: Any = option.payoff  # type: ignore[attr-defined]
    if type(payoff) in (Call, Put):
        payoff = _CallOrPut(payoff.strike, payoff.on, sign=payoff.sign)
    elif type(payoff) in (DigitalCall, DigitalPut) and type(option) is not American:
        payoff = _DigitalCallOrPut(payoff.strike, payoff.cash, payoff.on, sign=payoff.sign)
    return eqx.tree_at(lambda own: own.payoff, option, payoff)
