"""The site's HTTP server. It has no route that writes."""

import ipaddress
import logging
import signal
import socket
import socketserver
import sys
from collections.abc import Collection
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

from recorder.base.errors import RecorderError, describe
from recorder.capture.config import fields
from recorder.operate.site.pages import Site
from recorder.operate.site.query import BadParameter
from recorder.read.scan.archive_index import ArchiveIndex

log = logging.getLogger(__name__)

_HEADERS = {
    "Content-Type": "text/html; charset=utf-8",
    "Content-Security-Policy": "frame-ancestors 'none'",  # the rest is in the page, which may be saved
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def serve_site(address: str, index: ArchiveIndex, names: Collection[str]) -> None:
    """Until Ctrl-C or SIGTERM."""
    host, port = fields.address(address)
    site = Site(index)
    with SiteServer(site, host, port, names) as server, suppress(KeyboardInterrupt):
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        if not fields.is_loopback(host):
            log.warning("anyone who can reach %s can read the public feeds; there is no TLS or login", host)
        log.info("serving %s on %s", index.folder.location, server.url)
        server.serve_forever()


class SiteServer(ThreadingHTTPServer):
    """`names` are the host names, besides localhost and plain addresses, under which it may be asked."""

    daemon_threads = True

    def __init__(self, site: Site, host: str, port: int, names: Collection[str]) -> None:
        self.site = site
        self.names = {"localhost", host.lower(), *(name.lower() for name in names)}
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except OSError as error:
            raise RecorderError(f"cannot listen on {host}:{port}: {error.strerror or error}") from None

    def server_bind(self) -> None:
        socketserver.TCPServer.server_bind(self)  # the HTTP server's own would look its name up

    def handle_error(self, request: object, client_address: object) -> None:
        log.debug("a request broke off: %s", sys.exception())

    @property
    def url(self) -> str:
        host, port = self.socket.getsockname()[:2]
        return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"

    def allows(self, host_header: str) -> bool:
        """Another site could point its own name at this address, and read it through a visitor's browser."""
        with suppress(ValueError):
            name = urlsplit(f"//{host_header}").hostname or ""
            return name in self.names or bool(ipaddress.ip_address(name))
        return False


class _Handler(BaseHTTPRequestHandler):
    server: SiteServer
    timeout = 30  # seconds for a client that sends nothing

    def do_GET(self) -> None:
        status, text = self._answer()
        body = text.encode(errors="replace")
        self.send_response(status)
        for name, value in (*_HEADERS.items(), ("Content-Length", str(len(body)))):
            self.send_header(name, value)
        if status is HTTPStatus.METHOD_NOT_ALLOWED:
            self.send_header("Allow", "GET, HEAD")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = do_GET

    def _answer(self) -> tuple[HTTPStatus, str]:
        site = self.server.site
        path, _, query = self.path.partition("?")
        if not self.server.allows(self.headers.get("Host", "")):
            return self._error(HTTPStatus.FORBIDDEN, "the Host header names another site; see --allow-host")
        if self.command not in ("GET", "HEAD"):
            return self._error(HTTPStatus.METHOD_NOT_ALLOWED, "this site only reads")
        if path not in site.pages:
            return self._error(HTTPStatus.NOT_FOUND, "there is no such page")
        try:
            return HTTPStatus.OK, site.render(site.pages[path], query)
        except BadParameter as error:
            return self._error(HTTPStatus.BAD_REQUEST, str(error))
        except (RecorderError, OSError) as error:
            log.warning("%s: %s", path, describe(error))
            return self._error(HTTPStatus.INTERNAL_SERVER_ERROR, describe(error))
        except Exception:
            log.exception("%s failed", path)
            return self._error(
                HTTPStatus.INTERNAL_SERVER_ERROR, "the page failed; the server's log has the cause"
            )

    def _error(self, status: HTTPStatus, message: str) -> tuple[HTTPStatus, str]:
        return status, self.server.site.render_error(status.phrase, message)

    def log_message(self, format: str, *args: object) -> None:
        log.debug(format, *args)
