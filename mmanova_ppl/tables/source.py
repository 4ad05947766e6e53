"""What every kind of table offers before its columns are interpreted."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence

import pandas as pd
import pyarrow as pa

from mmanova_ppl.support.arrays import Booleans, Floats


class Source(ABC):
    """Named columns of equal length.

    Attributes:
        names: Tidy text. It may repeat, and is empty for a column without a name.
        notes: What was assumed in finding the table.
        decimal: The decimal mark that a file's numbers show, if they show just one.
        semicolons: The fields were separated as they are where decimals take a comma.
    """

    names: Sequence[str]
    length: int
    notes: Sequence[str] = ()
    decimal: str | None = None
    semicolons: bool = False

    @abstractmethod
    def column(self, index: int) -> pd.Series | pa.ChunkedArray:
        """Values that have a type, or else the text of a file's cells."""

    @abstractmethod
    def row(self, position: int) -> str:
        """A row as a message names it."""

    def row_labels(self) -> pd.Index:
        """A frame's index, or a Dataset's dims. Other rows are only counted, from zero."""
        return pd.RangeIndex(self.length)

    def is_measured(self, index: int) -> bool:
        """Whether a column holds measurements, and not an index or a coordinate."""
        return True

    def is_number_typed(self, index: int) -> bool:
        """True only if a column's type says so, and that is known without fetching it."""
        return False

    def floats(self, index: int) -> Floats | None:
        """A column of plain floats, if there is a quicker way to it than `column`."""
        return None

    def merged(self, index: int) -> Booleans | None:
        """The rows whose value comes from a cell above, with which theirs is merged."""
        return None

    def spanning(self, names: Collection[str]) -> "Source":
        """The source with only the rows that these columns call for."""
        return self
