"""Fetches whole days from the files that a venue publishes, and imports them."""

import logging
from collections.abc import Callable
from contextlib import closing
from pathlib import Path, PurePosixPath
from urllib.parse import quote

from recorder.base.errors import RecorderError
from recorder.base.spans import Span, merged, without
from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Stream
from recorder.base.times import DAY, day_start
from recorder.catalog.checkpoint import read_checkpoints
from recorder.journal.history import HistoryLayout, layout_of
from recorder.journal.segments import list_segments
from recorder.operate.fetch.download import Downloader, NotPublished
from recorder.operate.importer.files import CaptureFile, require_whole
from recorder.operate.importer.history_segments import is_whole
from recorder.operate.importer.importing import ONLY_A_HEADER, import_files, require_checksum
from recorder.operate.importer.request import ImportRequest
from recorder.venues import import_rules_of
from recorder.venues.protocol import Endpoint, Venue

log = logging.getLogger(__name__)


def files_url(venue: Venue, endpoint: Endpoint) -> str | None:
    """None if there are no files, or if the venue's other addresses are replaced and this one is not."""
    default = import_rules_of(venue.name).files_url
    if default and endpoint.files_url:
        return endpoint.files_url.rstrip("/")
    return None if endpoint.url or endpoint.rest_url else default


class DailyFiles:
    def __init__(self, folder: LocalFolder, venue: Venue, endpoint: Endpoint) -> None:
        self._folder = folder
        self._venue = venue
        self._endpoint = endpoint
        self._rules = import_rules_of(venue.name)
        self._url = files_url(venue, endpoint)

    def offers(self, stream: Stream) -> bool:
        return self._url is not None and stream.channel in self._rules.file_channels(stream.market).values()

    def has(self, stream: Stream, day: str) -> bool:
        """Whether the day's file is in the archive already."""
        journal = self._venue.name
        for segment in list_segments(self._folder, journal, day):
            layout = layout_of(self._folder, segment) if segment.is_history and is_whole(segment) else None
            if isinstance(layout, HistoryLayout) and layout.stream == stream:
                return True
        checkpoints = read_checkpoints(self._folder, journal, day, f"{day}~", skip_damaged=True)
        spans = (
            span for own in checkpoints if own.frozen for span in own.history_spans() if span.stream == stream
        )
        whole_day = Span(day_start(day), day_start(day) + DAY)
        return not without(whole_day, merged(Span(span.start, span.end) for span in spans))

    def fetch(self, stream: Stream, day: str, progress: Callable[[float], None]) -> None:
        """Raises NotPublished, or RecorderError. `progress` is told how far the download is, from 0 to 1."""
        file = self._rules.daily_file(stream, day)
        assert file is not None
        url = f"{self._url}{quote(file.path)}"
        downloads = self._folder.root / "run" / "downloads"
        path = downloads / f"{self._venue.name}-{stream.market}" / PurePosixPath(file.path).name
        with self._folder.locked("download"), closing(Downloader(self._endpoint.egress)) as downloader:
            downloader.save(url, path, progress)
            try:
                if file.checksum_path:
                    published = self._checksum(
                        downloader, f"{self._url}{quote(file.checksum_path)}", downloads
                    )
                    require_checksum(path, published, url)
                else:  # its compression has a checksum of its own
                    require_whole(CaptureFile(PurePosixPath(url), path))
                request = ImportRequest("history", self._venue, stream.market, stream.symbol)
                results = import_files(self._folder, [path], request)
            finally:
                path.unlink()
        if not any(result.count or result.remark == ONLY_A_HEADER for result in results):
            raise RecorderError(f"{url} has no row that can be read")
        for result in results:
            log.info("%s: %s: %s %s", stream, day, f"{result.count:,}", result.what)
            for warning in result.warnings:
                log.warning("%s: %s: %s", stream, day, warning)

    def _checksum(self, downloader: Downloader, url: str, downloads: Path) -> str:
        try:
            return downloader.text(url, downloads / "checksum")
        except NotPublished:
            raise RecorderError(
                f"there is no {url}, so the file cannot be checked, and is not imported"
            ) from None
