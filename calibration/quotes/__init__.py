"""Read a file of option quotes into a clean `Surface`."""

from .errors import QuoteError
from .reader import read_quotes
from .surface import Surface

__all__ = ["QuoteError", "Surface", "read_quotes"]
