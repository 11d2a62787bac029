"""The import paths of earlier releases. An old path gives the very module that now holds its code."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "book": "trades.book",
    "caching": "_jax.caching",
    "calibration.batch_cluster": "calibration.batch.cluster",
    "calibration.batch_command": "cli.batch",
    "calibration.batch_jobs": "calibration.batch.jobs",
    "calibration.batch_work": "calibration.batch.work",
    "calibration.command": "cli.calibrate",
    "calibration.fitting.cash_dividends": "calibration.fitting.premiums.cash_dividends",
    "calibration.fitting.early_exercise": "calibration.fitting.premiums.early_exercise",
    "calibration.fitting.layout": "calibration.fitting.parameters.layout",
    "calibration.fitting.ranges": "calibration.fitting.parameters.ranges",
    "calibration.fitting.space": "calibration.fitting.parameters.space",
    "calibration.fitting.templates": "calibration.fitting.parameters.templates",
    "calibration.flags": "cli.flags",
    "calibration.page": "calibration.reports.page",
    "calibration.piecewise": "calibration.fitting.piecewise",
    "calibration.plots": "calibration.reports.plots",
    "calibration.posing": "calibration.fitting.posing",
    "calibration.quotes.american": "calibration.quotes.forwards.american",
    "calibration.quotes.axes": "calibration.quotes.conventions.axes",
    "calibration.quotes.banners": "calibration.quotes.formats.banners",
    "calibration.quotes.chain": "calibration.quotes.conventions.chain",
    "calibration.quotes.columns": "calibration.quotes.formats.columns",
    "calibration.quotes.contents": "calibration.quotes.conventions.contents",
    "calibration.quotes.dividends": "calibration.quotes.forwards.dividends",
    "calibration.quotes.figures": "calibration.quotes.conventions.figures",
    "calibration.quotes.headers": "calibration.quotes.formats.headers",
    "calibration.quotes.known": "calibration.quotes.forwards.known",
    "calibration.quotes.labels": "calibration.quotes.formats.labels",
    "calibration.quotes.layout": "calibration.quotes.formats.layout",
    "calibration.quotes.lines": "calibration.quotes.forwards.lines",
    "calibration.quotes.matrix": "calibration.quotes.formats.matrix",
    "calibration.quotes.names": "calibration.quotes.formats.names",
    "calibration.quotes.nested": "calibration.quotes.formats.nested",
    "calibration.quotes.parity": "calibration.quotes.forwards.parity",
    "calibration.quotes.rates": "calibration.quotes.forwards.rates",
    "calibration.quotes.smiles": "calibration.quotes.forwards.smiles",
    "calibration.quotes.snapshot": "calibration.quotes.conventions.snapshot",
    "calibration.quotes.spot": "calibration.quotes.forwards.spot",
    "calibration.quotes.style": "calibration.quotes.forwards.style",
    "calibration.quotes.symbols": "io.symbols",
    "calibration.quotes.table": "calibration.quotes.formats.table",
    "calibration.quotes.timing": "calibration.quotes.conventions.timing",
    "calibration.quotes.titles": "calibration.quotes.formats.titles",
    "calibration.quotes.underlyings": "calibration.quotes.conventions.underlyings",
    "calibration.quotes.venues": "io.listings",
    "calibration.quotes.vocabulary": "calibration.quotes.formats.vocabulary",
    "calibration.quotes_command": "cli.quotes",
    "calibration.report": "calibration.reports.report",
    "calibration.risk.command": "cli.risk",
    "calibration.tables": "calibration.reports.tables",
    "clock": "io.clock",
    "compiling": "_jax.compiling",
    "elementary": "numerics.elementary",
    "engine.european": "engine.direct",
    "engine.kinks": "numerics.kinks",
    "engine.lattice": "numerics.lattice",
    "engine.matrices": "numerics.matrices",
    "engine.plan": "engine.sizing.plan",
    "engine.processes": "processes",
    "engine.processes.losses": "engine.losses",
    "engine.sampling": "numerics.sampling",
    "engine.schemes.boundary": "engine.readoff.exercise",
    "engine.schemes.stepped": "engine.schemes.exact",
    "engine.schemes.variance_barrier": "engine.schemes.variance",
    "engine.waves": "engine.sizing.waves",
    "engine.wiener_hopf": "numerics.wiener_hopf",
    "engine.window": "engine.sizing.window",
    "executables": "_jax.executables",
    "meshes": "_jax.meshes",
    "models.special": "numerics.special",
    "numerics.control": "_jax.control",
    "portfolio": "trades",
    "promotion": "_jax.promotion",
    "serialise": "io.serialise",
    "tables": "io",
    "threads": "_jax.threads",
}
"""Old path to new, both within `fstjax`. A row for a package covers those of its modules that have no row."""


def new_path(name: str) -> str | None:
    """Where the module once imported as `name` went, or None if it has not moved. Both are full dotted paths."""
    root, *parts = name.split(".")
    if root == "fstjax":
        for length in range(len(parts), 0, -1):
            if (moved := MOVED.get(".".join(parts[:length]))) is not None:
                return ".".join([root, moved, *parts[length:]])
    return None


class _OldPaths:
    """A finder and loader for `sys.meta_path`. Nothing is imported until its old path is asked for."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return None if new_path(name) is None else ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        # An import gives whatever `sys.modules` holds under the name once the loader has run.
        sys.modules[module.__name__] = importlib.import_module(str(new_path(module.__name__)))


def install() -> None:
    """Put the finder ahead of Python's own, which would load a second copy of each module of a moved package."""
    sys.meta_path.insert(0, _OldPaths())
