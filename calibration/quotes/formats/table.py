"""A source as one row of text per option."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from .vocabulary import Vendor


@dataclass(frozen=True)
class OptionTable:
    """`cells` has a column of text per meaning, and a row per option whose index is its line in the file.

    `title` holds the rows above and below the options, and `columns` the meaning of each name that was used.
    """

    cells: pd.DataFrame
    title: list[list[str]]
    columns: list[tuple[str, str]] = field(default_factory=list)
    vendor: Vendor = field(default_factory=Vendor)
    notes: tuple[str, ...] = ()

    def rows(self, kept: np.ndarray) -> "OptionTable":
        """The table with only the options that a mask keeps."""
        return replace(self, cells=self.cells[kept])

    def heading(self, meaning: str) -> str:
        """The file's name for a column, or "" if it has none."""
        return next((name for name, own in self.columns if own == meaning), "")

    def column(self, meaning: str) -> pd.Series:
        """The text of each option under a meaning, which is blank if the file has no such column."""
        return self.cells[meaning] if meaning in self.cells else pd.Series("", self.cells.index, dtype=object)
