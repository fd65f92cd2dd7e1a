"""The federation's certificate and its devices' keys, made at first start and kept afterwards.

::

    public/ca.crt   what everyone trusts. Its private key is never stored, so it can sign nothing else
    link.pem        the SuperLink's private key, its certificate, and the authority's certificate
    gate/           copies of both, with which the gate answers for the link
    device-7/       key, key.pub and a copy of ca.crt: all that this device's container sees
"""

import datetime
import ipaddress
import os
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
    load_ssh_private_key,
    load_ssh_public_key,
)
from cryptography.x509.oid import NameOID

AUTHORITY = "ca.crt"
PUBLIC = "public"
GATE = "gate"
LINK = "link.pem"
PRIVATE_KEY = "key"
PUBLIC_KEY = "key.pub"
LINK_HOST = "link"
_ISSUER = "flwr-aircomp authority"
_LIFETIME = datetime.timedelta(days=3650)
_SECRET, _READABLE = 0o600, 0o644


def make_keys(folder: Path, devices: int) -> None:
    """Make whatever ``folder`` lacks. No private key that exists is ever replaced."""
    if not (folder / LINK).exists():
        _write(folder / LINK, _link_credentials(), _SECRET)
    credentials = (folder / LINK).read_bytes()
    try:
        authority = x509.load_pem_x509_certificates(credentials)[-1].public_bytes(Encoding.PEM)
    except ValueError as error:
        raise ValueError(f"{folder / LINK} is damaged; delete it to have a new one made") from error
    _write(folder / PUBLIC / AUTHORITY, authority, _READABLE)
    _write(folder / GATE / AUTHORITY, authority, _READABLE)
    _write(folder / GATE / LINK, credentials, _SECRET)
    for device in range(devices):
        identity = folder / f"device-{device}"
        _make_device_key(identity)
        _write(identity / AUTHORITY, authority, _READABLE)


def public_keys(folder: Path) -> dict[str, ec.EllipticCurvePublicKey]:
    """The keys that may join, by the name of their folder: one for each ``*/key.pub``."""
    keys = {}
    for path in sorted(folder.glob(f"*/{PUBLIC_KEY}")):
        try:
            key = load_ssh_public_key(path.read_bytes())
        except (ValueError, UnsupportedAlgorithm):
            key = None
        if not isinstance(key, ec.EllipticCurvePublicKey):
            raise ValueError(f"{path} is not an ECDSA public key; make one with ssh-keygen -t ecdsa")
        keys[path.parent.name] = key
    return keys


def _make_device_key(identity: Path) -> None:
    private = identity / PRIVATE_KEY
    if not private.exists():
        _write(private, _new_key().private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption()), _SECRET)
    try:
        public = load_ssh_private_key(private.read_bytes(), password=None).public_key()
    except ValueError as error:
        raise ValueError(f"{private} is damaged; delete it to have a new one made") from error
    _write(identity / PUBLIC_KEY, public.public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH), _READABLE)


def _link_credentials() -> bytes:
    authority_key, link_key = _new_key(), _new_key()
    authority = _certificate(_ISSUER, authority_key, authority_key).add_extension(
        x509.KeyUsage(
            key_cert_sign=True,
            crl_sign=False,
            digital_signature=False,
            content_commitment=False,
            key_encipherment=False,
            data_encipherment=False,
            key_agreement=False,
            encipher_only=False,
            decipher_only=False,
        ),
        critical=True,
    )
    names = [
        x509.DNSName(LINK_HOST),
        x509.DNSName("localhost"),
        x509.IPAddress(ipaddress.ip_address("127.0.0.1")),
    ]
    link = _certificate(LINK_HOST, link_key, authority_key).add_extension(
        x509.SubjectAlternativeName(names), critical=False
    )
    chain = [each.sign(authority_key, hashes.SHA384()).public_bytes(Encoding.PEM) for each in (link, authority)]
    return b"".join([link_key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()), *chain])


def _certificate(
    subject: str, key: ec.EllipticCurvePrivateKey, signer: ec.EllipticCurvePrivateKey
) -> x509.CertificateBuilder:
    start = datetime.datetime.now(datetime.UTC) - datetime.timedelta(days=1)  # other machines' clocks may lag
    return (
        x509.CertificateBuilder()
        .subject_name(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, subject)]))
        .issuer_name(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, _ISSUER)]))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(start)
        .not_valid_after(start + _LIFETIME)
        .add_extension(x509.BasicConstraints(ca=key is signer, path_length=None), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False)
    )


def _new_key() -> ec.EllipticCurvePrivateKey:
    """A P-256 key. That curve is several times faster than the others, and a device signs every request."""
    return ec.generate_private_key(ec.SECP256R1())


def _write(path: Path, content: bytes, mode: int) -> None:
    """Write a file that is whole or absent, and at no moment more readable than ``mode``."""
    path.parent.mkdir(exist_ok=True)
    staged = path.with_name(f".{path.name}.new")
    staged.unlink(missing_ok=True)
    with open(os.open(staged, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
        file.write(content)
    staged.replace(path)
