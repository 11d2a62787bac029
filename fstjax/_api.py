"""The public names."""

from .book import price_book
from .contracts.options import American, Bermudan, European, KnockIn, KnockOut, Shout
from .contracts.payoffs import Call, CatastrophePut, DigitalCall, DigitalPut, Payoff, Put
from .contracts.underlyings import Asset, Basket, BestOf, Spread, WorstOf
from .engine.accuracy import AccuracyWarning, Grid
from .fields import parameter
from .implied import implied_vol
from .market import CashDividend, Curve, Market, ProportionalDividend
from .models.base import LevyModel, Model
from .models.catastrophe import Catastrophe
from .models.jump_diffusion import BlackScholes, Kou, Merton
from .models.multi_asset import CommonJumps, JointLevyModel, MultiAsset
from .models.pure_jump import CGMY, NIG, VarianceGamma
from .models.regimes import RegimeSwitching
from .models.stochastic_volatility import Bates, Heston
from .pricing import price
from .sensitivities import Greeks, greeks
from .serialise import from_dict, from_json, to_dict, to_json
from .solution import Solution, solve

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
    "Catastrophe",
    "CatastrophePut",
    "CommonJumps",
    "Curve",
    "DigitalCall",
    "DigitalPut",
    "European",
    "Greeks",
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
    "Solution",
    "Spread",
    "VarianceGamma",
    "WorstOf",
    "from_dict",
    "from_json",
    "greeks",
    "implied_vol",
    "parameter",
    "price",
    "price_book",
    "solve",
    "to_dict",
    "to_json",
]
