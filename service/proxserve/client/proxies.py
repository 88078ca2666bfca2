"""Which proxy a client uses. It is chosen here, not by httpx, so that an error can name it."""

import ipaddress
import urllib.request
from collections.abc import Mapping
from typing import Any

import httpx

from proxserve.client.forks import Http

Proxy = httpx.Proxy | httpx.URL | str


def _follows_environment(options: Mapping[str, Any]) -> bool:
    is_routed = any(options.get(name) for name in ("proxy", "transport", "mounts"))
    return bool(options.get("trust_env", True)) and not is_routed


def chosen(url: httpx.URL, options: Mapping[str, Any]) -> Proxy | None:
    """The caller's own `proxy` holds for any address."""
    return _from_environment(url) if _follows_environment(options) else options.get("proxy")


def connected(kind: type[Http], url: str, proxy: Proxy | None, options: Mapping[str, Any]) -> Http:
    if _follows_environment(options):
        # Besides the proxies, `trust_env` only gives SSL_CERT_FILE and SSL_CERT_DIR.
        verify = options.get("verify", True)
        verify = httpx.create_ssl_context(trust_env=True) if verify is True else verify
        options = {**options, "proxy": proxy, "trust_env": False, "verify": verify}
    return kind(base_url=url, **options)


def _from_environment(url: httpx.URL) -> str | None:
    proxies = urllib.request.getproxies()
    proxy = proxies.get(url.scheme) or proxies.get("all")
    exempt = (entry.strip().lower() for entry in proxies.get("no", "").split(","))
    if not proxy or _is_this_machine(url.host) or any(_covers(entry, url) for entry in exempt):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _covers(entry: str, url: httpx.URL) -> bool:
    """Whether an entry of no_proxy, such as `*`, `.example.com` or `host:8000`, names the URL."""
    entry = entry.removeprefix(f"{url.scheme}://").partition("/")[0].removeprefix("*.").lstrip(".")
    netloc = url.netloc.decode()
    is_suffix = any(f".{name}".endswith(f".{entry}") for name in (url.host, netloc))
    return entry == "*" or (bool(entry) and is_suffix)


def _is_this_machine(host: str) -> bool:
    """To a proxy, these would name its own machine."""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return f".{host}".removesuffix(".").endswith(".localhost")
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified


def without_secrets(url: Proxy) -> str:
    address = url.url if isinstance(url, httpx.Proxy) else httpx.URL(url)
    return str(address.copy_with(userinfo=b"", query=None, fragment=None))
