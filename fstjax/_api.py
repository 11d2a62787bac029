"""The public names."""

from .book import price_book
from .caching import cache_programs
from .contracts.american import American
from .contracts.barriers import KnockIn, KnockOut
from .contracts.base import Contract
from .contracts.bermudan import Bermudan
from .contracts.catastrophe import CatastrophePut
from .contracts.european import European
from .contracts.events import Event, Exercise, Touch
from .contracts.moment import Moment
from .contracts.payoffs import Call, DigitalCall, DigitalPut, Payoff, Put
from .contracts.shout import Shout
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
    "Contract",
    "Curve",
    "DigitalCall",
    "DigitalPut",
    "European",
    "Event",
    "Exercise",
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
    "Moment",
    "MultiAsset",
    "Payoff",
    "ProportionalDividend",
    "Put",
    "RegimeSwitching",
    "Shout",
    "Solution",
    "Spread",
    "Touch",
    "VarianceGamma",
    "WorstOf",
    "cache_programs",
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
