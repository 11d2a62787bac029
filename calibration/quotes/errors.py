"""The reader's one exception, and the wording that its messages share."""

from fstjax.tables.errors import flag, listed, shown

__all__ = ["QuoteError", "flag", "listed", "shown"]


class QuoteError(ValueError):
    """The quotes cannot be read as they are. The message names the cause and the remedy."""
