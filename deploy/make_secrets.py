#!/usr/bin/env python3
"""Make the passwords, tokens and certificates of a deployment. Needs Python 3 and openssl.

What exists is kept: run it again to add an inverter, or delete a file first to have it made afresh.
"""

import argparse
import base64
import hashlib
import ipaddress
import os
import re
import secrets
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROLES = ("daemon", "dms", "operator", "viewer")
TOKENS = (
    "operator.token",
    "influx.token",
    "influx-admin.password",
    "influx-grafana.password",
    "grafana-admin.password",
    "grafana.secret",
)
AUTHORITY_DAYS, CERTIFICATE_DAYS = 3650, 825
NEW_KEY = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes")


def main() -> None:
    options = parse_arguments()
    folder, accounts = options.out, options.out / "accounts"
    # The folder keeps other users out. Its files are readable, since each container has its own user.
    os.umask(0o022)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder.chmod(0o700)
    accounts.mkdir(exist_ok=True)
    names = [*ROLES, *options.inverter]
    for path in [*(folder / name for name in TOKENS), *(accounts / f"{name}.password" for name in names)]:
        if not path.exists():
            path.write_text(secrets.token_hex(24))
    lines = [f"{path.stem}:{hashed(path.read_text())}\n" for path in sorted(accounts.glob("*.password"))]
    (folder / "mosquitto.passwords").write_text("".join(lines), encoding="utf-8")

    make_authority(folder)
    hosts = dict.fromkeys(["mosquitto", "localhost", "127.0.0.1", *options.host])
    purpose = f"extendedKeyUsage=serverAuth\nsubjectAltName={','.join(map(alternative_name, hosts))}"
    make_certificate(folder, folder, "broker", purpose, again=bool(options.host))
    for name in names if options.client_certificates else ():
        make_certificate(folder, accounts, name, "extendedKeyUsage=clientAuth")
    print(f"The secrets are in {folder}")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "secrets", metavar="DIR")
    repeated = {"action": "append", "default": [], "metavar": "NAME"}
    parser.add_argument("--inverter", **repeated, help="a battery or generator, as written in its topics")
    parser.add_argument("--host", **repeated, help="a name or address by which clients reach the broker")
    parser.add_argument("--client-certificates", action="store_true", help="a certificate for each account")
    options = parser.parse_args()
    for name in options.inverter:
        if name in ROLES:
            parser.error(f"--inverter {name!r} is a role's account: rename the battery")
        if not (re.fullmatch(r"[^\s./\\+#:][^/\\+#:]*(?<!\s)", name) and name.isprintable()):
            parser.error(f"--inverter {name!r}: write / + # as %2F %2B %23; an account cannot have : or \\")
    for host in options.host:
        if not re.fullmatch(r"[A-Za-z0-9.:*-]+", host):
            parser.error(f"--host {host!r} is not a host name or an address")
    if not shutil.which("openssl"):
        parser.error("openssl is not installed")
    return options


def hashed(password: str) -> str:
    """Mosquitto's PBKDF2-SHA512 form. Its own 101 rounds are enough for 192 random bits."""
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.rstrip("\r\n").encode(), salt, 101)
    return f"$7$101${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"


def alternative_name(host: str) -> str:
    try:
        return f"IP:{ipaddress.ip_address(host)}"
    except ValueError:
        return f"DNS:{host}"


def make_authority(folder: Path) -> None:
    if not (folder / "ca.crt").exists():
        files = ("-keyout", folder / "ca.key", "-out", folder / "ca.crt")
        usage = ("-addext", "keyUsage=critical,keyCertSign,cRLSign")
        openssl("req", "-x509", *NEW_KEY, *files, *usage, "-subj", "/CN=Feederflex", "-days", AUTHORITY_DAYS)
        (folder / "ca.key").chmod(0o600)


def make_certificate(authority: Path, folder: Path, name: str, purpose: str, again: bool = False) -> None:
    key, certificate = folder / f"{name}.key", folder / f"{name}.crt"
    if key.exists() and certificate.exists() and not again:
        return
    with tempfile.TemporaryDirectory() as scratch:
        request, extensions = Path(scratch, "request"), Path(scratch, "extensions")
        extensions.write_text(f"basicConstraints=CA:FALSE\nauthorityKeyIdentifier=keyid\n{purpose}\n")
        openssl("req", *NEW_KEY, "-keyout", key, "-out", request, "-utf8", "-subj", f"/CN={name}")
        signer = ("-CA", authority / "ca.crt", "-CAkey", authority / "ca.key")
        terms = ("-set_serial", secrets.randbits(128), "-days", CERTIFICATE_DAYS, "-extfile", extensions)
        openssl("x509", "-req", "-in", request, *signer, *terms, "-out", certificate)
    key.chmod(0o644)


def openssl(*arguments: object) -> None:
    done = subprocess.run(["openssl", *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"error: openssl {arguments[0]} failed: {done.stderr.strip()}")


if __name__ == "__main__":
    main()
