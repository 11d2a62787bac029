"""`fstjax vol`."""

from typing import Annotated, Any

from . import arguments, flags
from .flags import flag
from .support import print_json, print_table
from .timing import Timing

_DELTAS = [-0.1, -0.25, 0.5, 0.25, 0.1]


def vol(
    fit: Annotated[str, flag("Fit", "A saved fit.")],
    maturity: Annotated[str | None, flag("Smile", "Years, tenors or dates, as 1m,0.5. Default: each expiry.")] = None,
    strike: Annotated[list[str] | None, flag("Smile", "As 90,100 or first:last:step.")] = None,
    delta: Annotated[list[str] | None, flag("Smile", "As -0.25,0.25; a put's is negative. Default: five.")] = None,
    as_json: flags.Json = False,
) -> None:
    """Show a fit's vols, variance strikes, forwards and events."""
    if strike:
        arguments.refuse_unused("beside --strike", delta=delta)
    name = "strike" if strike else "delta"
    columns = arguments.numbers(texts, f"--{name}") if (texts := strike or delta) else _DELTAS
    given = Timing(arguments.saved_fit(fit), None, None).several(maturity, "--maturity")

    import numpy as np

    from fstjax.calibration.fit import Fit
    from fstjax.calibration.reports import tables

    saved = Fit.load(fit)
    times = np.array(given or saved.expiries["maturity"], float)
    vols, variances = saved.vol(times[:, None], **{name: columns}), saved.variance_strike(times)
    by_time = list(zip(times.tolist(), saved.market.forward(times).tolist(), variances, vols.tolist(), strict=True))
    if as_json:
        rows = [dict(zip(("maturity", "forward", "variance_strike", "vols"), row, strict=True)) for row in by_time]
        print_json(
            {name: columns, "results": rows, "forwards": _records(saved.forwards), "events": _records(saved.events)}
        )
        return
    for table in filter(None, (tables.forwards(saved), tables.events(saved))):
        print_table(*table)
    shown = [
        [f"{time:.4f}", forward, *(None if np.isnan(each) else f"{each:.2%}" for each in (*smile, variance**0.5))]
        for time, forward, variance, smile in by_time
    ]
    print_table(f"Vols by {name}", ["years", "forward", *(f"{each:g}" for each in columns), "log contract"], shown)


def _records(table: Any) -> list[dict[str, Any]]:
    rows = [] if table is None else table.to_dict("records")
    return [row | {"date": row["date"] and row["date"].isoformat()} for row in rows]
