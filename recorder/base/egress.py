"""The way out of this host: directly, from one of its addresses, or through a proxy."""

import os
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

from recorder.base.errors import UsageError

_DEFAULT_PORTS = {"http": 80, "socks5": 1080}
_VARIABLES = ("https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY", "http_proxy", "HTTP_PROXY")


@dataclass(frozen=True)
class Proxy:
    scheme: str
    host: str
    port: int
    user: str = field(default="", repr=False)
    password: str = field(default="", repr=False)

    @classmethod
    def parse(cls, text: str) -> "Proxy":
        """No message quotes `text`, which may hold a password."""
        try:
            parts = urlsplit(text.strip())
            scheme = parts.scheme.lower().removesuffix("h")  # socks5h is socks5
            port = parts.port
            has_path = parts.path.strip("/") or parts.query
            valid = scheme in _DEFAULT_PORTS and parts.hostname and not has_path
        except ValueError:
            valid = False
        if not valid or "#" in text:
            raise UsageError(
                "expected http://host:port or socks5://host:port, with user:password@ before the host if "
                'needed, or "env" or "none"; in a password, write / as %2F, ? as %3F and # as %23'
            )
        login = unquote(parts.username or ""), unquote(parts.password or "")
        return cls(scheme, str(parts.hostname), port or _DEFAULT_PORTS[scheme], *login)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"


@dataclass(frozen=True)
class Egress:
    """To a venue, each way out is another address, with its own caps."""

    proxy: Proxy | None = None
    local_address: str | None = None

    def __str__(self) -> str:
        return f"through {self.proxy}" if self.proxy else f"from {self.local_address or 'this host'}"

    def unused_proxy_hint(self) -> str:
        """A hint to append to the cause of a failed connection, or an empty string."""
        variable = None if self.proxy else proxy_variable()
        return f'; {variable} is set, and is not used unless proxy = "env"' if variable else ""


def proxy_variable() -> str | None:
    return next((name for name in _VARIABLES if os.environ.get(name, "").strip()), None)


def environment_proxy(url: str) -> Proxy | None:
    """None if `no_proxy` exempts the address."""
    from urllib.request import proxy_bypass

    variable = proxy_variable()
    if variable is None:
        raise UsageError('it is "env", but none of https_proxy, all_proxy and http_proxy is set')
    if proxy_bypass(urlsplit(url).netloc):
        return None
    value = os.environ[variable].strip()
    try:
        return Proxy.parse(value if "://" in value else f"http://{value}")
    except UsageError as error:
        raise UsageError(f"{variable}: {error}") from None
