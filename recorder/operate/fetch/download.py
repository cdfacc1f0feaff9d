"""Downloads one of a venue's files, and goes on from the part that an earlier try has left."""

import time
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path

import httpx

from recorder.base import durable
from recorder.base.egress import Egress
from recorder.base.errors import RecorderError, describe
from recorder.capture.transport.failures import USER_AGENT
from recorder.capture.transport.sockets import tls_context

TRIES = 4  # in a row without a byte
FIRST_WAIT = 1.0  # seconds; it doubles
_SILENT_SECONDS = 30
_CHECKSUM_BYTES = 1000


class NotPublished(RecorderError):
    """The venue has no such file, or not yet."""


class _TryAgain(Exception):
    pass


class Downloader:
    def __init__(self, egress: Egress) -> None:
        via = egress.proxy
        proxy = httpx.Proxy(str(via), auth=(via.user, via.password) if via.user else None) if via else None
        self._egress = egress
        self._client = httpx.Client(
            transport=httpx.HTTPTransport(tls_context(), proxy=proxy, local_address=egress.local_address),
            headers={"User-Agent": USER_AGENT, "Accept-Encoding": "identity"},
            trust_env=False,
            timeout=_SILENT_SECONDS,
        )

    def close(self) -> None:
        self._client.close()

    def text(self, url: str, scratch: Path) -> str:
        """Downloads a small file by way of `scratch`, and returns its text."""
        self.save(url, scratch)
        with scratch.open(errors="replace") as file:
            text = file.read(_CHECKSUM_BYTES)
        scratch.unlink()
        return text

    def save(self, url: str, path: Path, progress: Callable[[float], None] = lambda share: None) -> None:
        """`progress` is told how much of the file is there, from 0 to 1."""
        durable.make_folder(path.parent)
        part = path.with_name(f"{path.name}.part")
        part.touch()
        failures = 0
        while True:
            size = part.stat().st_size
            try:
                self._fetch_rest(url, part, progress)
            except (_TryAgain, httpx.HTTPError) as error:
                failures = 1 if part.stat().st_size > size else failures + 1
                if failures == TRIES:
                    hint = self._egress.unused_proxy_hint()
                    raise RecorderError(f"cannot download {url}: {describe(error)}{hint}") from None
                time.sleep(FIRST_WAIT * 2 ** (failures - 1))
            else:
                part.replace(path)
                return

    def _fetch_rest(self, url: str, part: Path, progress: Callable[[float], None]) -> None:
        have = part.stat().st_size
        with self._client.stream("GET", url, headers={"Range": f"bytes={have}-"} if have else {}) as reply:
            status = reply.status_code
            if status == HTTPStatus.NOT_FOUND:
                part.unlink()
                raise NotPublished(f"there is no {url}")
            if status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                part.write_bytes(b"")
                raise _TryAgain("the file has changed")
            if status == HTTPStatus.TOO_MANY_REQUESTS or status >= HTTPStatus.INTERNAL_SERVER_ERROR:
                raise _TryAgain(f"it answered HTTP {status}")
            if status not in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
                raise RecorderError(f"{url} answered HTTP {status}")
            if status == HTTPStatus.OK:
                have = 0
            total = have + int(reply.headers.get("content-length", 0))
            with part.open("ab" if have else "wb") as file:
                for data in reply.iter_raw():
                    file.write(data)
                    have += len(data)
                    progress(have / max(total, have))
