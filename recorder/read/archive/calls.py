"""What all of `Archive`'s methods share."""

from collections.abc import Sequence, Sized
from typing import TYPE_CHECKING, TypeAlias, TypedDict

import pyarrow as pa

from recorder.base.caller_warnings import warn_caller
from recorder.base.times import TimeLike
from recorder.read.present.tables import to_pandas
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.unmatched import no_match, only_gaps, unmatched_words
from recorder.read.select import Names, Selection

if TYPE_CHECKING:
    import pandas as pd

Time: TypeAlias = TimeLike | None
Rows: TypeAlias = "pd.DataFrame | pa.Table"


class MarketOptions(TypedDict, total=False):
    market: Names
    kind: Names


class Calls:
    _index: ArchiveIndex

    def _answer(
        self, rows: pa.Table, tables: Sequence[str], selection: Selection, arrow: bool, lack: str = ""
    ) -> Rows:
        self._check(rows, tables, selection, lack)
        return rows if arrow else to_pandas(rows)

    def _frame(self, rows: pa.Table, tables: Sequence[str], selection: Selection) -> "pd.DataFrame":
        self._check(rows, tables, selection)
        return to_pandas(rows)

    def _check(self, rows: Sized, tables: Sequence[str], selection: Selection, lack: str = "") -> None:
        if len(rows) or only_gaps(tables):
            warn_caller(unmatched_words(self._index, tables, selection))
        else:
            warn_caller(no_match(self._index, tables, selection, lack))
