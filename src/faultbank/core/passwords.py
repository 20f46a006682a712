"""Keeping the passwords in URLs out of every message."""

import re
from urllib.parse import unquote

_HIDDEN = "***"
_AFTER_A_USER = re.compile(r"(?<![\w+.-])([A-Za-z][\w+.-]+:[/\\]+[^\s:@/]*:)(\S+)@")
_IN_A_QUERY = re.compile(r"([?&;]\w*(?:password|pwd|secret|token|sig|key)=)([^\s&;'\"]+)", re.I)
_SHORTEST = 4  # characters; to hide fewer wherever they stand would garble the message
_known: set[str] = set()


def remember(url: str) -> None:
    """So that its password is also hidden where a library quotes it on its own."""
    credentials = url.partition("://")[2].rpartition("@")[0]
    for secret in (credentials.partition(":")[2], *(m[2] for m in _IN_A_QUERY.finditer(url))):
        # A library may cut a password that has not been escaped at these.
        forms = secret, unquote(secret), *re.split(r"[/?#@:]", secret)
        for form in forms:
            hide(form)


def hide(secret: str) -> None:
    if len(secret) >= _SHORTEST:
        _known.add(secret)


def without_password(url: str) -> str:
    if "://" not in url:
        return url
    bare = _AFTER_A_USER.sub(lambda found: f"{found[1][:-1]}@", url)
    # ODBC's parameter holds a whole login, with a quoting of its own.
    return bare.partition("?")[0] if "odbc_connect=" in url else _IN_A_QUERY.sub(r"\1", bare)


def redacted(text: str) -> str:
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, _HIDDEN)
    return _IN_A_QUERY.sub(rf"\1{_HIDDEN}", _AFTER_A_USER.sub(rf"\1{_HIDDEN}@", text))
