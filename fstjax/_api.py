"""The public names."""

from ._jax.caching import cache_programs
from .contracts.american import American
from .contracts.asian import Asian, AverageStrike
from .contracts.autocallable import Autocallable
from .contracts.barriers import KnockIn, KnockOut
from .contracts.base import Contract, Reduction
from .contracts.bermudan import Bermudan
from .contracts.catastrophe import CatastrophePut
from .contracts.cliquet import Cliquet
from .contracts.delayed import Delayed
from .contracts.european import European
from .contracts.events import Event, Exercise, Touch
from .contracts.fixings import Fixing, History
from .contracts.forward_start import ForwardStart
from .contracts.lookback import FloatingLookback, Lookback
from .contracts.moment import Moment
from .contracts.payments import Forward, Payment
from .contracts.payoffs import Call, DigitalCall, DigitalPut, Payoff, Put
from .contracts.shout import Shout
from .contracts.swing import Swing
from .contracts.underlyings import Asset, Basket, BestOf, Spread, WorstOf
from .contracts.variance_swap import VarianceSwap
from .distribution import density
from .engine.accuracy import AccuracyWarning, Grid
from .engine.returns import Period, Returns
from .estimation import PriceEstimate, estimate, settled_grid
from .fields import parameter
from .implied import implied_vol
from .io.clock import years
from .io.schedules import schedule
from .io.serialise import from_dict, from_json, to_dict, to_json
from .market import CashDividend, Curve, Market, ProportionalDividend
from .models.base import LevyModel, Model
from .models.catastrophe import Catastrophe
from .models.composite import Piecewise, Sum
from .models.dated_jump import DatedJump
from .models.jump_diffusion import BlackScholes, JumpMixture, Kou, Merton
from .models.local_volatility import LocalVolatility
from .models.mean_reverting import MeanReverting
from .models.multi_asset import CommonJumps, JointLevyModel, MultiAsset
from .models.pure_jump import CGMY, NIG, VarianceGamma
from .models.regimes import RegimeSwitching
from .models.stochastic_volatility import Bates, Heston
from .models.transform import TransformModel
from .notes import end_probabilities, fair_coupon
from .pricing import price
from .processes import Process
from .sensitivities import Greeks, greeks
from .simulating import Simulation, sample_paths, simulate
from .solution import Solution, solve
from .solving import fair_term
from .trades.ageing import Aged, age
from .trades.book import price_book
from .trades.holdings import Portfolio

__all__ = [
    "CGMY",
    "NIG",
    "AccuracyWarning",
    "Aged",
    "American",
    "Asian",
    "Asset",
    "Autocallable",
    "AverageStrike",
    "Basket",
    "Bates",
    "Bermudan",
    "BestOf",
    "BlackScholes",
    "Call",
    "CashDividend",
    "Catastrophe",
    "CatastrophePut",
    "Cliquet",
    "CommonJumps",
    "Contract",
    "Curve",
    "DatedJump",
    "Delayed",
    "DigitalCall",
    "DigitalPut",
    "European",
    "Event",
    "Exercise",
    "Fixing",
    "FloatingLookback",
    "Forward",
    "ForwardStart",
    "Greeks",
    "Grid",
    "Heston",
    "History",
    "JointLevyModel",
    "JumpMixture",
    "KnockIn",
    "KnockOut",
    "Kou",
    "LevyModel",
    "LocalVolatility",
    "Lookback",
    "Market",
    "MeanReverting",
    "Merton",
    "Model",
    "Moment",
    "MultiAsset",
    "Payment",
    "Payoff",
    "Period",
    "Piecewise",
    "Portfolio",
    "PriceEstimate",
    "Process",
    "ProportionalDividend",
    "Put",
    "Reduction",
    "RegimeSwitching",
    "Returns",
    "Shout",
    "Simulation",
    "Solution",
    "Spread",
    "Sum",
    "Swing",
    "Touch",
    "TransformModel",
    "VarianceGamma",
    "VarianceSwap",
    "WorstOf",
    "age",
    "cache_programs",
    "density",
    "end_probabilities",
    "estimate",
    "fair_coupon",
    "fair_term",
    "from_dict",
    "from_json",
    "greeks",
    "implied_vol",
    "parameter",
    "price",
    "price_book",
    "sample_paths",
    "schedule",
    "settled_grid",
    "simulate",
    "solve",
    "to_dict",
    "to_json",
    "years",
]
