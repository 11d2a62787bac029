"""Fit models to option quotes: `calibrate(fst.Kou, read_quotes("chain.csv"))`."""

import importlib
from typing import TYPE_CHECKING, Any

_HOMES = {
    "CalibrationWarning": "fit",
    "DeskRisk": "risk.result",
    "Fit": "fit",
    "Objective": "pure",
    "QuoteError": "quotes",
    "Risk": "risk.result",
    "Surface": "quotes",
    "book_risk": "risk.measures",
    "calibrate": "calibrator",
    "calibrate_many": "batch",
    "compare": "comparison",
    "desk_risk": "risk.measures",
    "levenberg_marquardt": "fitting.marquardt",
    "objective": "pure",
    "plot_residuals": "reports.plots",
    "plot_smiles": "reports.plots",
    "read_quotes": "quotes",
    "write_report": "reports.report",
}
__all__ = [
    "CalibrationWarning",
    "DeskRisk",
    "Fit",
    "Objective",
    "QuoteError",
    "Risk",
    "Surface",
    "book_risk",
    "calibrate",
    "calibrate_many",
    "compare",
    "desk_risk",
    "levenberg_marquardt",
    "objective",
    "plot_residuals",
    "plot_smiles",
    "read_quotes",
    "write_report",
]

# Names load on first use, so that the command's help needs neither JAX nor pandas.
if TYPE_CHECKING:
    from .batch import calibrate_many
    from .calibrator import calibrate
    from .comparison import compare
    from .fit import CalibrationWarning, Fit
    from .fitting.marquardt import levenberg_marquardt
    from .pure import Objective, objective
    from .quotes import QuoteError, Surface, read_quotes
    from .reports.plots import plot_residuals, plot_smiles
    from .reports.report import write_report
    from .risk.measures import book_risk, desk_risk
    from .risk.result import DeskRisk, Risk
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)

    def __dir__() -> list[str]:
        return __all__
