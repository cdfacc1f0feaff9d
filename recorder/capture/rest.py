"""A venue's REST API from one address: paced, bounded in size and time."""

import re
import time
from functools import cache

import trio

from recorder.base.errors import RecorderError, UsageError, describe
from recorder.base.streams import MAX_FRAME_BYTES
from recorder.capture.address import AddressLimits
from recorder.capture.transport.failures import USER_AGENT, describe_status, seconds_to_wait
from recorder.capture.transport.sockets import tls_context
from recorder.venues.instruments import Instrument
from recorder.venues.protocol import Endpoint, RestRequest, Venue

_SECONDS = 30
_MOST_PAGES = 50
_FINAL = (400, 404, 410, 422)  # the request itself is at fault, if it is the venue that says so
_ERROR_CODE = re.compile(rb'\s*\{.*"(code|retCode|error)"', re.DOTALL)  # a CDN's page has none


class RestError(RecorderError):
    def __init__(self, message: str, *, passing: bool = False) -> None:
        super().__init__(message)
        self.passing = passing  # trying again may help


@cache
def _load_client() -> None:
    """Off the loop, where it would delay frames."""
    import httpx

    httpx.AsyncClient(verify=tls_context(), trust_env=False)  # imports its transport


class Rest:
    def __init__(self, venue: Venue, endpoint: Endpoint, limits: AddressLimits | None = None) -> None:
        self.url = venue.rest_url(endpoint)
        self._venue = venue
        self._endpoint = endpoint
        self._limiter = (limits or AddressLimits(venue, endpoint.egress)).rest(endpoint)

    async def fetch(self, request: RestRequest) -> bytes:
        if not _load_client.cache_info().currsize:
            await trio.to_thread.run_sync(_load_client, abandon_on_cancel=True)
        import httpx

        if self.url is None:
            raise UsageError("with a WebSocket address of your own, give a REST address too")
        url = self.url.rstrip("/") + request.path
        body = bytearray()
        egress = self._endpoint.egress
        via = egress.proxy
        proxy = httpx.Proxy(str(via), auth=(via.user, via.password) if via.user else None) if via else None
        transport = httpx.AsyncHTTPTransport(tls_context(), proxy=proxy, local_address=egress.local_address)
        headers = {"User-Agent": USER_AGENT}
        await self._limiter.take(request.weight)
        try:
            with trio.fail_after(_SECONDS):
                async with (
                    httpx.AsyncClient(
                        transport=transport, headers=headers, trust_env=False, timeout=None
                    ) as client,
                    client.stream("GET", url, params=dict(request.params)) as reply,
                ):
                    async for chunk in reply.aiter_bytes():
                        body += chunk
                        if len(body) > MAX_FRAME_BYTES:
                            raise RestError(f"{url} sent more than 16 MiB")
        except RestError:
            raise
        except Exception as error:  # a proxy that hangs up raises errors of the SOCKS library's own
            why = f"no answer in {_SECONDS} s" if isinstance(error, trio.TooSlowError) else describe(error)
            route = f" {egress}" if via else ""
            raise RestError(
                f"cannot reach {url}{route}: {why}{egress.unused_proxy_hint()}", passing=True
            ) from None
        self._require_success(url, reply.status_code, reply.headers.get("retry-after"), bytes(body[:1000]))
        return bytes(body)

    def _require_success(self, url: str, status: int, retry_after: str | None, head: bytes) -> None:
        is_transient = self._venue.is_transient_error(head)
        if status != 200 or is_transient:
            self._limiter.pause(
                max(seconds_to_wait(status, retry_after), self._venue.ban_seconds(status, head))
            )
            is_final = status in _FINAL and _ERROR_CODE.match(head) is not None and not is_transient
            raise RestError(f"{url} answered {describe_status(status, head)}", passing=not is_final)
        if not head.lstrip().startswith((b"{", b"[")):  # a maintenance page, or a network's login page
            raise RestError(f"{url} answered {describe_status(status, head)}, not JSON", passing=True)

    async def instruments(self) -> tuple[list[Instrument], bytes]:
        """The venue's list, and the reply that holds it."""
        failures = []
        for request in self._venue.listing(self._endpoint, time.time_ns()):
            try:
                body = await self._all_pages(request)
                if listed := self._venue.parse_listing(body, self._endpoint.market):
                    return listed, body
                raise RestError("the venue lists no symbols")
            except RestError as error:
                failures.append(error)
            except UsageError:
                raise
            except Exception as error:  # whatever a strange list makes its parser raise
                failures.append(RestError(f"{request.path} gave no list of symbols: {describe(error)}"))
        raise failures[0]

    async def _all_pages(self, request: RestRequest) -> bytes:
        """As one reply, since a symbol that a list lacks counts as delisted."""
        pages = [await self.fetch(request)]
        while following := self._venue.next_page(request, pages[-1]):
            if len(pages) == _MOST_PAGES or following == request:
                raise RestError(f"the list at {request.path} does not end after {len(pages)} pages")
            request = following
            pages.append(await self.fetch(request))
            if sum(map(len, pages)) + len(pages) >= MAX_FRAME_BYTES:
                raise RestError(f"the list at {request.path} is over 16 MiB")
        return pages[0] if len(pages) == 1 else b"[%s]" % b",".join(pages)

    async def symbols(self) -> list[str]:
        """Those that trade."""
        listed, _ = await self.instruments()
        return sorted({instrument.symbol for instrument in listed if instrument.is_trading})
