import shutil
import ssl

import pytest
from cryptography.hazmat.primitives.serialization import load_ssh_private_key

from aircomp_lab.deploy.keys import make_keys, public_keys


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def handshake(link_file, authority_file, host):
    """A TLS handshake in memory, checked by OpenSSL as strictly as Python 3.13 does."""
    server_context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server_context.load_cert_chain(link_file)
    client_context = ssl.create_default_context(cafile=authority_file)
    client_context.verify_flags |= ssl.VERIFY_X509_STRICT
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = client_context.wrap_bio(down, up, server_hostname=host)
    for waiting in (client, server_context.wrap_bio(up, down, server_side=True)):
        with pytest.raises(ssl.SSLWantReadError):
            waiting.do_handshake()
    client.do_handshake()
    return client.getpeercert()


@pytest.fixture
def folder(tmp_path):
    make_keys(tmp_path, devices=3)
    return tmp_path


@pytest.mark.parametrize("host", ["link", "localhost", "127.0.0.1"])
def test_devices_and_the_host_trust_the_link_under_its_names(folder, host):
    for holder in ("device-2", "public"):
        certificate = handshake(folder / "link.pem", folder / holder / "ca.crt", host)
        assert certificate["subject"] == ((("commonName", "link"),),)


def test_devices_take_the_gate_for_the_link(folder):
    certificate = handshake(folder / "gate" / "link.pem", folder / "device-0" / "ca.crt", "link")
    assert certificate == handshake(folder / "link.pem", folder / "gate" / "ca.crt", "link")


def test_another_federations_link_is_not_trusted(folder, tmp_path_factory):
    other = tmp_path_factory.mktemp("other")
    make_keys(other, devices=0)
    with pytest.raises(ssl.SSLCertVerificationError):
        handshake(other / "link.pem", folder / "public" / "ca.crt", "link")


def test_each_device_has_a_key_of_its_own_that_the_link_knows(folder):
    known = {name: key.public_numbers() for name, key in public_keys(folder).items()}
    private = {f"device-{n}": load_ssh_private_key((folder / f"device-{n}/key").read_bytes(), None) for n in range(3)}
    assert known == {name: key.public_key().public_numbers() for name, key in private.items()}
    assert len({numbers.x for numbers in known.values()}) == 3


def test_private_keys_are_for_their_owner_only(folder):
    secrets = [path for path, content in contents(folder).items() if b"PRIVATE KEY" in content]
    assert sorted(path.name for path in secrets) == ["key", "key", "key", "link.pem", "link.pem"]
    assert {path.stat().st_mode & 0o077 for path in secrets} == {0}


def test_a_later_start_keeps_every_key_and_restores_what_follows_from_them(folder):
    before = contents(folder)
    for name in ("public/ca.crt", "device-0/ca.crt", "device-1/key.pub"):
        (folder / name).unlink()
    shutil.rmtree(folder / "gate")  # as in a folder from before there was a gate
    make_keys(folder, devices=3)
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["link.pem", "device-1/key"])
def test_a_damaged_key_is_named_and_kept(folder, name):
    (folder / name).write_text("half a key")
    with pytest.raises(ValueError, match=f"{name} is damaged"):
        make_keys(folder, devices=3)
    assert (folder / name).read_text() == "half a key"


def test_a_guests_file_that_is_no_public_key_is_named(folder):
    (folder / "guest").mkdir()
    (folder / "guest" / "key.pub").write_text("hello")
    with pytest.raises(ValueError, match=r"guest/key\.pub is not an ECDSA public key"):
        public_keys(folder)
