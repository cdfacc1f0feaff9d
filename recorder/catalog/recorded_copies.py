"""Finds the copies that other checkpoints hold of a day's trades."""

from functools import cache

import pyarrow as pa

from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import DAY, FOREVER, day_start
from recorder.catalog.checkpoint import Checkpoint, File, read_checkpoints
from recorder.catalog.days import read_day
from recorder.catalog.row_groups import Where, matching_groups, open_listed, scan
from recorder.catalog.stored_trades import (
    CLOCK_SKEW,
    READ_COLUMNS,
    first_day_to_search,
    of_series,
    series_filter,
)


class RecordedCopies:
    """For one pass over a journal's days, oldest first: what it learns of later days, it keeps."""

    def __init__(self, folder: Folder, journal: str, *, is_day_before_known: bool = False) -> None:
        """`is_day_before_known`: the caller has that day's rows from the journal, and searches those."""
        self._is_day_before_known = is_day_before_known
        self._folder = folder
        self._journal = journal
        self._backfilled: list[tuple[Checkpoint, File, int]] | None = None  # and their oldest trades' times
        self._is_to_be_rolled_again = cache(self._find_if_outdated)
        self._current: Checkpoint | None = None
        self._nearby: list[Checkpoint] = []

    def begin_day(self, current: Checkpoint) -> None:
        self._current = current
        since = first_day_to_search(day_start(current.day))
        self._nearby = [] if self._is_day_before_known else self._checkpoints(since, current.day)
        if current.is_late:
            self._nearby += read_day(self._folder, self._journal, current.day, skip_damaged=True).frozen

    def frozen_beside(self) -> list[Checkpoint]:
        return [other for other in self._nearby if self._current and other.day == self._current.day]

    def find(self, series: Stream, first: int, last: int) -> dict[str, pa.Table]:
        """The series' trades of [first, last], by the day that holds them."""
        current = self._current
        assert current is not None
        files = [
            (checkpoint, file)
            for checkpoint in self._nearby
            for file in checkpoint.files
            if file.table == "trades" and file.last >= first - CLOCK_SKEW
        ]
        for checkpoint, file, oldest in self._files_with_older_trades(current.day):
            if (
                checkpoint.day > current.day
                and oldest <= last
                and not self._is_to_be_rolled_again(checkpoint.day)
            ):
                files.append((checkpoint, file))
        by_day: dict[str, list[pa.Table]] = {}
        where = series_filter(series, first, last)
        for checkpoint, file in files:
            rows = scan(open_listed(self._folder, checkpoint, file), where, READ_COLUMNS)
            by_day.setdefault(checkpoint.day, []).append(rows)
        return {day: of_series(self._journal, series, current.numbers, rows) for day, rows in by_day.items()}

    def _checkpoints(self, since: str, before: str = "9") -> list[Checkpoint]:
        return read_checkpoints(self._folder, self._journal, since, before, skip_damaged=True)

    def _files_with_older_trades(self, day: str) -> list[tuple[Checkpoint, File, int]]:
        """Those of the days after `day` that hold a trade from before their own day."""
        if self._backfilled is None:
            self._backfilled = []
            for checkpoint in self._checkpoints(first_day_to_search(day_start(day) + DAY + CLOCK_SKEW)):
                for file in checkpoint.recorded_files():
                    oldest = self._oldest_trade(checkpoint, file) if file.table == "trades" else FOREVER
                    if oldest < day_start(checkpoint.day):
                        self._backfilled.append((checkpoint, file, oldest))
        return self._backfilled

    def _oldest_trade(self, checkpoint: Checkpoint, file: File) -> int:
        try:
            groups = matching_groups(open_listed(self._folder, checkpoint, file), Where(time="ts_event"))
        except FileNotFoundError:  # so that day will be rolled again
            return FOREVER
        return min((first for _, first, _ in groups), default=FOREVER)

    def _find_if_outdated(self, name: str) -> bool:
        """Such a day may lose its copy, as when an import is undone. If not, it gives way to the history."""
        day = read_day(self._folder, self._journal, name, skip_damaged=True)
        part = day.late_part() if day.is_late else day
        return bool(part.checkpoints and part.late_arrival()) and not part.missing_segments()
