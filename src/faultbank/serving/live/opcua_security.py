"""The login and the secure channel of an OPC UA client."""

from pathlib import Path
from typing import Any

from faultbank.core.errors import InputError, listing
from faultbank.serving.live.access import Credentials

_POLICIES = "Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"
_MODES = "SignAndEncrypt", "Sign"


async def secure(client: Any, given: Credentials) -> None:
    prefix = given.prefix
    if user := given.text("USER"):
        client.set_user(user)
        client.set_password(given.secret("PASSWORD") or "")
    files = [given.file(name) for name in ("CERT", "KEY", "SERVER_CERT")]
    policy, mode = given.text("POLICY"), given.text("MODE")
    if not (any(files) or policy or mode):
        return
    if not all(files):
        raise InputError(f"A secure mode needs {prefix}_CERT, _KEY and _SERVER_CERT.")
    policy, mode = policy or _POLICIES[0], mode or _MODES[0]
    if policy not in _POLICIES or mode not in _MODES:
        raise InputError(
            f"{prefix}_POLICY is one of {listing(_POLICIES)}, and _MODE of {listing(_MODES)}."
        )
    from asyncua import ua
    from asyncua.crypto import security_policies, uacrypto
    from cryptography import x509

    own, key, server = (_in_any_encoding(Path(str(file))) for file in files)
    key.password = given.secret("KEY_PASSWORD")
    try:
        certificate = await uacrypto.load_certificate(own.path_or_content, own.extension)
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
        client.application_uri = names.value.get_values_for_type(x509.UniformResourceIdentifier)[0]
        await client.set_security(
            getattr(security_policies, f"SecurityPolicy{policy}"),
            own,
            key,
            server_certificate=server,
            mode=ua.MessageSecurityMode[mode],
        )
    except (ValueError, TypeError, IndexError, x509.ExtensionNotFound) as error:
        raise InputError(
            f"{prefix}_CERT, _KEY or _SERVER_CERT cannot be used. Each must be in PEM or DER, "
            "and the first must name its application's URI."
        ) from error


def _in_any_encoding(path: Path) -> Any:
    from asyncua.crypto.uacrypto import CertProperties

    content = path.read_bytes()
    return CertProperties(content, "pem" if b"-----BEGIN" in content else "der")
