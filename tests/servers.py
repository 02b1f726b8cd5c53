"""Server processes on loopback, and their certificates."""

import datetime
import ipaddress
import subprocess
import sys
import time
from contextlib import contextmanager

import grpc
import psutil
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from grpc_health.v1 import health_pb2, health_pb2_grpc

COMMAND = [sys.executable, "-m", "tpsbridge"]


@contextmanager
def server_process(*options, listen="127.0.0.1:0", **popen):
    """The process, and its address."""
    command = [*COMMAND, "serve", "--listen", listen, *map(str, options)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **popen) as process:
        try:
            yield process, process.stdout.readline().split()[-1]
        finally:
            process.terminate()


def until(condition, seconds=120):
    """The first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return value


def workers_of(process_id=None):
    found = []
    for child in psutil.Process(process_id).children():
        try:
            found += [child] * ("tpsbridge.workers" in " ".join(child.cmdline()))
        except psutil.Error:
            continue
    return found


def certify(folder, name, authority=None):
    """Write NAME.pem and NAME.key for 127.0.0.1. With no authority, it is one."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer, signer = authority or (subject, key)
    day, loopback = datetime.timedelta(1), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    certificate = (
        x509.CertificateBuilder(
            issuer, subject, key.public_key(), x509.random_serial_number(), now - day, now + day
        )
        .add_extension(x509.BasicConstraints(authority is None, None), True)
        .add_extension(x509.SubjectAlternativeName([loopback]), False)
        .sign(signer, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / f"{name}.key").write_bytes(secret)
    return subject, key


def is_healthy(address):
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        check = health_pb2_grpc.HealthStub(channel).Check
        names = ("", "tpsbridge.v1.PlanningService")
        answers = {check(health_pb2.HealthCheckRequest(service=name)).status for name in names}
    return answers == {health_pb2.HealthCheckResponse.SERVING}
