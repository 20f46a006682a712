"""Who may use the server, and from where a change may come."""

import base64
import contextlib
import hmac
from urllib.parse import urlsplit

from starlette.requests import HTTPConnection

from faultbank.alarms.addresses import public_url

COOKIE = "faultbank"
LOOPBACK_NAMES = "127.0.0.1", "::1", "localhost"


def cookie_for(token: str) -> str:
    """What a browser keeps once it has signed in. It does not give the token away."""
    return hmac.new(token.encode(), b"signed in", "sha256").hexdigest()


def has_token(request: HTTPConnection, token: str) -> bool:
    """As a bearer token, as any user's password, or by the cookie."""
    header = request.headers.get("authorization", "").encode("latin-1")
    scheme, _, credentials = header.partition(b" ")
    given = credentials.strip() if scheme.lower() == b"bearer" else b""
    if scheme.lower() == b"basic":
        with contextlib.suppress(ValueError):
            given = base64.b64decode(credentials).partition(b":")[2]
    cookie = request.cookies.get(COOKIE, "").encode()
    return hmac.compare_digest(given, token.encode()) or hmac.compare_digest(
        cookie, cookie_for(token).encode()
    )


def is_from_another_site(request: HTTPConnection) -> bool:
    """A browser says so, and a page cannot change what it says. Other programs say nothing."""
    headers = request.headers
    if "sec-fetch-site" in headers:
        return headers["sec-fetch-site"] not in ("same-origin", "none")
    ours = (
        headers.get("host"),
        headers.get("x-forwarded-host"),
        urlsplit(public_url()).netloc or None,
    )
    return "origin" in headers and headers["origin"].partition("://")[2] not in ours


def names_another_host(request: HTTPConnection, hosts: tuple[str, ...]) -> bool:
    """Another site may point its own name at this machine, and so pass for the same."""
    with contextlib.suppress(ValueError):
        host = urlsplit(f"//{request.headers.get('host', '')}").hostname
        return host is None or host not in (*hosts, urlsplit(public_url()).hostname)
    return True


def wants_a_page(request: HTTPConnection) -> bool:
    return "text/html" in request.headers.get("accept", "")
