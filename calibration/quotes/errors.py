"""The reader's one exception, and the wording that its messages share."""

from fstjax.io.errors import flag, listed, shown

__all__ = ["WARNING", "MissingColumn", "QuoteError", "flag", "listed", "shown"]

# How an assumption begins if the surface may be wrong.
WARNING = "Warning: "


class QuoteError(ValueError):
    """The quotes cannot be read as they are. The message names the cause and the remedy."""


class MissingColumn(QuoteError):
    """No column has a meaning that the quotes need, though one under an unknown name may."""
