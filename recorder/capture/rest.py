"""A venue's REST API: paced, bounded in size and time."""

import time
from functools import cache

import trio

from recorder.base.errors import RecorderError, UsageError, describe
from recorder.base.streams import MAX_FRAME_BYTES
from recorder.capture.pacing import Window
from recorder.capture.wire import tls_context
from recorder.venues.protocol import UNREADABLE, Endpoint, Fetch, Rate, Venue

_RATE = Rate(5, 1.1)  # half of the strictest published limit
_SECONDS = 30


class RestError(RecorderError):
    def __init__(self, message: str, *, passing: bool = False) -> None:
        super().__init__(message)
        self.passing = passing  # trying again may help


@cache
def _load_client() -> None:
    """Off the loop, where it would delay frames. A recorder with no pattern and no outage never needs it."""
    import httpx

    httpx.AsyncClient(verify=tls_context(), trust_env=False)  # imports its transport


class Rest:
    def __init__(self, venue: Venue) -> None:
        self._venue = venue
        self._window = Window(_RATE)

    async def fetch(self, endpoint: Endpoint, request: Fetch) -> bytes:
        await trio.to_thread.run_sync(_load_client, abandon_on_cancel=True)
        import httpx

        base = self._venue.rest_url(endpoint)
        if base is None:
            raise UsageError("with a WebSocket address of your own, give a REST address too")
        url, body = base.rstrip("/") + request.path, bytearray()
        await self._window.take()
        try:
            with trio.fail_after(_SECONDS):
                # No proxy: the sockets use none, and both should come from the same address.
                async with (
                    httpx.AsyncClient(verify=tls_context(), trust_env=False, timeout=None) as client,
                    client.stream("GET", url, params=dict(request.params)) as reply,
                ):
                    async for chunk in reply.aiter_bytes():
                        body += chunk
                        if len(body) > MAX_FRAME_BYTES:
                            raise RestError(f"{url} sent more than 16 MiB")
        except trio.TooSlowError:
            raise RestError(f"{url} did not answer in {_SECONDS} s", passing=True) from None
        except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
            raise RestError(f"cannot reach {url}: {describe(error)}", passing=True) from None
        if (status := reply.status_code) != 200:
            said = " ".join(body[:200].decode(errors="replace").split())
            raise RestError(f"{url} answered HTTP {status} {said}", passing=status == 429 or status >= 500)
        return bytes(body)

    async def symbols(self, endpoint: Endpoint) -> list[str]:
        failures = []
        for request in self._venue.listing(endpoint, time.time_ns()):
            try:
                body = await self.fetch(endpoint, request)
            except RestError as error:
                failures.append(error)
                continue
            try:
                return sorted(
                    {i.symbol for i in self._venue.parse_listing(body, endpoint.market) if i.is_trading}
                )
            except UNREADABLE as error:
                failures.append(RestError(f"{request.path} gave no list of symbols: {describe(error)}"))
        raise failures[0]
