"""The public names."""

from .contracts.options import American, Bermudan, European, KnockIn, KnockOut, Shout
from .contracts.payoffs import Call, DigitalCall, DigitalPut, Payoff, Put
from .contracts.underlyings import Asset, Basket, BestOf, Spread, WorstOf
from .engine.accuracy import AccuracyWarning, Grid
from .fields import parameter
from .implied import implied_vol
from .market import CashDividend, Curve, Market, ProportionalDividend
from .models.base import LevyModel, Model
from .models.jump_diffusion import BlackScholes, Kou, Merton
from .models.multi_asset import CommonJumps, JointLevyModel, MultiAsset
from .models.pure_jump import CGMY, NIG, VarianceGamma
from .models.regimes import RegimeSwitching
from .models.stochastic_volatility import Bates, Heston
from .pricing import price
from .serialise import from_dict, from_json, to_dict, to_json

__all__ = [
    "CGMY",
    "NIG",
    "AccuracyWarning",
    "American",
    "Asset",
    "Basket",
    "Bates",
    "Bermudan",
    "BestOf",
    "BlackScholes",
    "Call",
    "CashDividend",
    "CommonJumps",
    "Curve",
    "DigitalCall",
    "DigitalPut",
    "European",
    "Grid",
    "Heston",
    "JointLevyModel",
    "KnockIn",
    "KnockOut",
    "Kou",
    "LevyModel",
    "Market",
    "Merton",
    "Model",
    "MultiAsset",
    "Payoff",
    "ProportionalDividend",
    "Put",
    "RegimeSwitching",
    "Shout",
    "Spread",
    "VarianceGamma",
    "WorstOf",
    "from_dict",
    "from_json",
    "implied_vol",
    "parameter",
    "price",
    "to_dict",
    "to_json",
]
