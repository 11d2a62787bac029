"""`fstjax price` on one contract, or an array of them."""

from typing import Any

import fstjax as fst

from .support import print_json, print_table, progress

_GREEKS = ("delta", "gamma", "theta", "rho", "vega", "vanna", "volga")


def show(
    built: dict[str, Any], accuracy: Any, with_greeks: bool, as_json: bool, drawing: dict[str, Any] | None
) -> None:
    """With `drawing`, the keywords of `simulate`, the prices come from that."""
    import numpy as np

    inputs = option, model, market = [built[name] for name in ("option", "model", "market")]
    try:
        with progress("Pricing"):
            if drawing is not None:
                values = dict(vars(fst.simulate(option, model, market, **drawing)))
            elif with_greeks:
                result = fst.greeks(*inputs, accuracy=accuracy, parameters=False)
                values = {name: getattr(result, name) for name in ("price", *_GREEKS)}
            else:
                values = {"price": fst.price(*inputs, accuracy=accuracy)}
            shape = values["price"].block_until_ready().shape
            if is_note := isinstance(option, fst.Autocallable) and drawing is None:
                values["fair_coupon"] = fst.fair_coupon(*inputs, accuracy=accuracy)
                values["end_probabilities"] = fst.end_probabilities(*inputs, accuracy=accuracy)
    except TypeError as error:  # JSON that holds the wrong kind of object
        raise ValueError(str(error)) from error

    columns = {name: np.broadcast_to(value, shape) for name, value in _labels(*inputs).items()} | values
    rows = [
        {name: None if value is None else np.asarray(value)[index].tolist() for name, value in columns.items()}
        for index in np.ndindex(shape)
    ]
    if as_json:
        print_json({name: fst.to_dict(built[name]) for name in ("model", "market", "option")} | {"results": rows})
        return
    parts = (option, getattr(option, "option", None), getattr(option, "payoff", None))
    title = f"{' '.join(type(part).__name__ for part in parts if part is not None)} under {type(model).__name__}: "
    title += f"spot {_cell(market.spot.tolist())}, maturity {_cell(option.maturity.tolist())}"
    names = [name for name in columns if name != "end_probabilities"]
    print_table(title, names, [[_cell(row[name]) for name in names] for row in rows])
    if is_note:
        by_date = zip(option.dates.tolist(), *(row["end_probabilities"] for row in rows), strict=True)
        headers = ["date", *(["chance"] if len(rows) == 1 else (f"row {k + 1}" for k in range(len(rows))))]
        print_table("The chance of ending", headers, [list(map(_cell, line)) for line in by_date])


def _labels(option: Any, model: Any, market: Any) -> dict[str, Any]:
    """The strike, and whatever else differs from row to row."""
    from ..inputs import broadcast_fields

    strike = getattr(getattr(option, "payoff", option), "strike", None)
    varying = {name: leaf for name, leaf in broadcast_fields(option, model, market) if leaf.ndim}
    return ({} if strike is None else {"strike": strike}) | varying


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(map(_cell, value)) + "]"
    return "-" if value is None else f"{round(value, 10) + 0.0:.6g}"
