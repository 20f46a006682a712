"""Where notices go, and where their links lead. Both come from the environment."""

import hashlib
import os

from faultbank.core import passwords

NOTIFY = "FAULTBANK_NOTIFY"


def recipients() -> dict[str, str]:
    """By their digest, which is all that is stored of them."""
    found = os.environ.get(NOTIFY, "").split()
    for address in found:
        passwords.hide(address)
    return {hashlib.sha256(own.encode()).hexdigest()[:16]: own for own in found}


def public_url() -> str:
    """Where people reach the server, if that has been said."""
    return os.environ.get("FAULTBANK_URL", "").strip().rstrip("/")


def link_to(path: str) -> str:
    return (public_url() or "http://127.0.0.1:8000") + path
