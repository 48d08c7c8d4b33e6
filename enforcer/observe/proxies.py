"""The proxies that an environment names."""

from collections.abc import Mapping
from typing import NamedTuple

_VARIABLES = (
    *("HTTPS_PROXY", "HTTP_PROXY", "ALL_PROXY", "FTP_PROXY"),
    *("https_proxy", "http_proxy", "all_proxy", "ftp_proxy"),
)
_PORT_OF_SCHEME = {"http": 80, "https": 443}
_SOCKS_PORT = 1080


class Proxy(NamedTuple):
    """Any user name and password in the variable are left behind."""

    variable: str
    host: str
    port: int

    @property
    def endpoint(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def is_target(self, target: str) -> bool:
        """Whether an event's target, a name or `ADDR:PORT`, is this proxy."""
        on_loopback = (f"127.0.0.1:{self.port}", f"[::1]:{self.port}")
        return target in (self.host, self.endpoint) or (
            self.host == "localhost" and target in on_loopback
        )


def proxies_in(environ: Mapping[str, str]) -> list[Proxy]:
    found: dict[str, Proxy] = {}
    for variable in _VARIABLES:
        if (url := environ.get(variable)) and (proxy := _parse(variable, url)):
            found.setdefault(proxy.endpoint, proxy)
    return list(found.values())


def _parse(variable: str, url: str) -> Proxy | None:
    from urllib.parse import urlsplit

    try:
        parts = urlsplit(url if "://" in url else f"http://{url}")
        port = parts.port or _PORT_OF_SCHEME.get(parts.scheme, _SOCKS_PORT)
    except ValueError:
        return None
    return Proxy(variable, parts.hostname.rstrip("."), port) if parts.hostname else None
