"""The `calibrate` and `compare` subcommands. Heavy modules are imported only once there is work to do."""

import re
from typing import Annotated, Any

import fstjax as fst

from ..io.atomic import write_atomically
from . import flags
from .flags import flag
from .support import finite, print_json, progress, write_each


@flags.sharing(flags.ModelFlags, flags.FitFlags, flags.FilterFlags, flags.QuoteFlags)
def calibrate(
    file: flags.File,
    start: Annotated[str | None, flag("Model", "A saved fit to start from, such as yesterday's.")] = None,
    *,
    out: Annotated[str | None, flag("Output", "Save the fit as JSON, for price --fit and --start.")] = None,
    report: Annotated[str | None, flag("Output", "Write one self-contained HTML page.")] = None,
    residuals: Annotated[str | None, flag("Output", "Write each quote, with the model's price, as CSV.")] = None,
    as_json: flags.Json = False,
    **shared: Any,
) -> None:
    """Fit a model to a file of option quotes."""
    flags.check_outputs(file, out=out, report=report, residuals=residuals)
    keywords = flags.chosen(flags.FitFlags, shared) | flags.model_keywords(shared)
    model = _model(shared["model"], start)

    from fstjax.calibration import archive, calibrator

    from . import printing

    with progress("Fitting", lines=True) as advance:
        fit = calibrator.calibrate(model, flags.surface(file, shared), progress=advance, **keywords)
    # The result is shown first, so that a full disk does not lose it, and saved even if a pipe closes early.
    try:
        if as_json:
            print(archive.as_text(finite(fit.to_dict())), end="")
        else:
            printing.print_fit(fit)
    finally:
        write_each(
            (out, fit.save),
            (residuals, lambda path: write_atomically(path, fit.quotes.to_csv(index=False))),
            (report, lambda path: _report(fit, path)),
        )


def _report(fit: Any, path: str) -> None:
    from fstjax.calibration.reports.report import write_report

    write_report(fit, path)


def _model(name: str | None, start: str | None) -> Any:
    kinds = [] if name is None else [flags.model_class(part) for part in name.split("+")]
    if start is None:
        if not kinds:
            raise ValueError(f"No model: pass --model with one of {flags.MODELS}, or --start with a saved fit.")
        return kinds if len(kinds) > 1 else kinds[0]

    from fstjax.calibration.fit import Fit

    saved = Fit.load(start)
    named = saved.model
    while not isinstance(named, fst.RegimeSwitching) and named._parts():
        named = named._parts()[0]
    families = [type(regime) for regime in getattr(named, "regimes", [named])]
    if kinds and set(kinds) != set(families):
        raise ValueError(f"--model is {name}, but {start} holds {families[0].__name__}. Leave one of them out.")
    return saved


@flags.sharing(flags.FitFlags, flags.FilterFlags, flags.QuoteFlags)
def compare(
    file: flags.File,
    models: Annotated[
        list[str] | None,
        flag(
            "Model",
            "As kou,heston. kou:2 has two regimes, :2j switch jumps, :p is piecewise, :o an overlay.",
            "--models",
            "--model",
        ),
    ] = None,
    folds: Annotated[int, flag("Model", "Parts to hold out in turn; default 3, and 0 for none.")] = 3,
    *,
    as_json: flags.Json = False,
    **shared: Any,
) -> None:
    """Fit several models to a file of option quotes, and rank them."""
    candidates = [_candidate(name) for text in models or () for name in text.split(",")]

    from fstjax.calibration import archive, comparison

    from . import printing

    with progress("Comparing") as advance:
        surface, keywords = flags.surface(file, shared), flags.chosen(flags.FitFlags, shared)
        ranking = comparison.compare(surface, candidates or None, folds=folds, progress=advance, **keywords)
    if as_json:
        rows = [{"name": name, **row.drop("fit").to_dict(), **row["fit"].to_dict()} for name, row in ranking.iterrows()]
        print_json({"models": [archive.without_quotes(row) for row in rows]})
    else:
        printing.print_ranking(ranking, surface)


def _candidate(text: str) -> dict[str, Any]:
    if not (match := re.fullmatch(r"([^:]*)(?::(?=.)(?:(\d+)(j?))?([po]?))?", text.strip().lower())):
        raise ValueError(f"--models needs names such as kou, kou:2, merton:2j, mixture:p or heston:o, got {text!r}.")
    name, regimes, jumps, more = match.groups()
    candidate = {"model": _model(name, None), "regimes": int(regimes) if regimes else None, "switch_jumps": bool(jumps)}
    return candidate | {"piecewise": more == "p", "overlay": more == "o"}
