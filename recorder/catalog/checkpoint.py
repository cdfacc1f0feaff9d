"""A checkpoint: what one writer has rolled of one journal's day. Replacing it is the commit."""

import re
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import msgspec

from recorder.base.errors import RecorderError
from recorder.base.settings import Numbers
from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.journal.history import HistorySpan
from recorder.journal.segments import Segment, exchange_of

CHECKPOINT_FORMAT = 1
# Goes up with each release whose roll makes other rows of the same journal. The formats stay the same.
ROLL_RULES = 2
# A roll of a store itself takes whole days over from the hosts that uploaded them, under this name.
STORE_WRITER = "store"
LATE_WRITER = "late"  # and a number: frames that came after retention had frozen their day, or a later one
EMPTY_STATE = -1  # the `end` of a day with only history, before any recording
_NAMES = re.compile(r"^((\d{4}-\d\d-\d\d)\.(\w+)\.json)$", re.MULTILINE)


class File(msgspec.Struct, frozen=True):
    table: str
    name: str
    rows: int
    size: int
    crc32: int
    first: int  # lowest and highest ts_recv
    last: int


class OpenGap(NamedTuple):
    stream: Stream
    start: int
    reason: str
    detail: str


class Extent(NamedTuple):
    """What a table holds of one stream."""

    table: str
    stream: Stream
    rows: int
    first: int
    last: int

    def overlaps(self, start: int, end: int) -> bool:
        """Whether its rows reach into [start, end)."""
        return self.last >= start and self.first < end


class RolledHistory(msgspec.Struct):
    """What of a checkpoint was made from history segments."""

    files: list[str]  # by name
    spans: list[HistorySpan]
    recorded_extents: list[Extent]  # the checkpoint's extents without it
    later_days: list[str]  # those that hold a copy of one of its trades, to which it gave way
    neighbours: int  # see `catalog.history`
    holes: int


class Checkpoint(msgspec.Struct):
    format: int
    journal: str
    day: str
    writer: str
    numbers: Numbers
    through: int = 0  # every record up to this time is rolled
    segments: dict[str, bool] = {}  # those read, and whether another followed each
    base: int = 0  # fingerprint of the day whose final state this one started from
    state: str = ""  # the file beside this one that holds the stitcher's state
    files: list[File] = []
    extents: list[Extent] = []
    open_gaps: list[OpenGap] = []
    compacted: int = 0  # files up to this time are in their hourly form
    packed: int = 0  # segments up to this time are recompressed
    holes: int = 0  # stretches of the journal that were unreadable
    expired: bool = False  # retention has deleted the day's Parquet
    frozen: bool = False  # retention has deleted the day's journal
    end: int = 0  # digest of `state`; 0 from versions that kept none
    lookback: str = ""  # the earliest day in whose Parquet its trades were looked up
    consulted: int = 0  # fingerprint of the input of the days from then on
    horizon: str = ""  # the last frozen day when it was rolled, unless that was an earlier one
    rules: int = 1  # the ROLL_RULES under which the day was begun
    history: RolledHistory | None = None
    gave_way_to: list[str] = []  # other days, not frozen, whose copy of a late trade was kept

    def is_history(self, file: File) -> bool:
        return self.history is not None and file.name in self.history.files

    def recorded_files(self) -> list[File]:
        return [file for file in self.files if not self.is_history(file)]

    def recorded_extents(self) -> list[Extent]:
        return self.history.recorded_extents if self.history else self.extents

    def history_spans(self) -> list[HistorySpan]:
        return self.history.spans if self.history else []

    @property
    def is_late(self) -> bool:
        return self.writer.startswith(LATE_WRITER)

    def segments_read(self) -> list[Segment]:
        return [segment for name in self.segments if (segment := Segment.parse(self.journal, name))]

    @property
    def path(self) -> str:
        return f"checkpoints/{self.journal}/{self.day}.{self.writer}.json"

    @property
    def state_path(self) -> str:
        return f"checkpoints/{self.journal}/{self.state}"

    @property
    def staging(self) -> str:
        """Where its files wait until they are published."""
        return f"parquet/.staging/{self.journal}/{self.day}"

    def partition(self, table: str) -> str:
        return partition_of(self.journal, table, self.day)

    def file_path(self, file: File) -> str:
        return f"{self.partition(file.table)}/{file.name}"

    def staged_path(self, file: File) -> str:
        return f"{self.staging}/{file.table}.{file.name}.tmp"


class DamagedCheckpoint(RecorderError):
    def __init__(self, folder: Folder, path: str, cause: object) -> None:
        super().__init__(f"{folder.location}/{path} is damaged ({cause}); run `recorder roll --rebuild`")
        self.path = path


class _Version(msgspec.Struct):
    format: int


def fingerprint(checkpoints: Sequence[Checkpoint]) -> int:
    """Changes when their final states do."""
    checkpoints = [checkpoint for checkpoint in checkpoints if checkpoint.end != EMPTY_STATE]
    if not any(checkpoint.end for checkpoint in checkpoints):
        return input_fingerprint(checkpoints)
    ends = [checkpoint.end or input_fingerprint([checkpoint]) for checkpoint in checkpoints]
    return zlib.crc32(msgspec.json.encode(ends))


def input_fingerprint(checkpoints: Iterable[Checkpoint]) -> int:
    """Changes when days gain input, but not when they are rolled again from the same input."""
    inputs = [(checkpoint.through, sorted(checkpoint.segments)) for checkpoint in checkpoints]
    return zlib.crc32(msgspec.json.encode(inputs))


def list_checkpoints(folder: Folder, journal: str) -> dict[str, list[str]]:
    """Each day's checkpoint paths, oldest day first."""
    return checkpoints_by_day(journal, folder.names(f"checkpoints/{journal}"))


def checkpoints_by_day(journal: str, names: Sequence[str]) -> dict[str, list[str]]:
    """As `list_checkpoints`, from the listing of their folder."""
    days: dict[str, list[str]] = {}
    taken_over = {}
    for name, day, writer in _NAMES.findall("\n".join(names)):
        path = f"checkpoints/{journal}/{name}"
        days.setdefault(day, []).append(path)
        if writer == STORE_WRITER:
            taken_over[day] = [path]
    return days | taken_over


def partition_of(journal: str, table: str, day: str) -> str:
    return f"parquet/{exchange_of(journal)}/{table}/date={day}"


def read_checkpoint(folder: Folder, path: str) -> Checkpoint:
    data = folder.read(path)
    try:
        checkpoint = msgspec.json.decode(data, type=Checkpoint)
        version = checkpoint.format
    except msgspec.MsgspecError as error:
        try:
            version = msgspec.json.decode(data, type=_Version).format
        except msgspec.MsgspecError:
            version = 0
        if version <= CHECKPOINT_FORMAT:
            raise DamagedCheckpoint(folder, path, error) from None
    if version > CHECKPOINT_FORMAT:
        raise RecorderError(
            f"{path} has format {version}, and this version reads {CHECKPOINT_FORMAT}: upgrade"
        )
    return checkpoint


def newest_checkpoints(folder: Folder, journal: str) -> list[Checkpoint]:
    """Those of the last day that has any."""
    days = list_checkpoints(folder, journal)
    return [read_checkpoint(folder, path) for path in days[max(days)]] if days else []


def read_checkpoints(
    folder: Folder, journal: str, since: str = "", before: str = "9", *, skip_damaged: bool = False
) -> list[Checkpoint]:
    """Those of the days in [since, before)."""
    found = []
    for day, paths in list_checkpoints(folder, journal).items():
        if not since <= day < before:
            continue
        for path in paths:
            try:
                found.append(read_checkpoint(folder, path))
            except DamagedCheckpoint:
                if not skip_damaged:
                    raise
    return found
