"""What to say of a price past a fit's last expiry. Nothing here needs JAX or pandas."""

_HOUR = 1 / 365 / 24


def extrapolated(maturity: float, last_expiry: float) -> str | None:
    """A sentence, if the one is later than the other. Both are in years."""
    if not maturity > last_expiry + _HOUR:
        return None
    return (
        f"A maturity of {maturity:.4g} years is past the fit's last expiry, at {last_expiry:.4g}, so what is given for "
        "it is extrapolated: the model and the last forward rates carry on."
    )
