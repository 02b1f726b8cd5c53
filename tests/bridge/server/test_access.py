import json
from contextlib import contextmanager

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from tests.servers import certify
from tpsbridge import Client, InputError, ServiceError
from tpsbridge.server.access import Access
from tpsbridge.server.main import Settings, serving

TOKENS = {"north": "n" * 32, "south": "s" * 32}


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    authority = certify(folder, "ca")
    for name in ("server", *TOKENS):
        certify(folder, name, authority)
    certify(folder, "stranger", certify(folder, "other-ca"))
    (folder / "tokens.yaml").write_text(json.dumps({"clients": TOKENS}))
    return folder


def credentials(keys, login, name):
    if login == "tokens":
        return {"ca_cert": keys / "ca.pem", "token": TOKENS.get(name, "x" * 32)}
    return {"ca_cert": keys / "ca.pem", "cert": keys / f"{name}.pem", "key": keys / f"{name}.key"}


@contextmanager
def secured(keys, login, data):
    admitted = {"tokens": keys / "tokens.yaml", "client_ca": keys / "ca.pem"}[login]
    access = Access(keys / "server.pem", keys / "server.key", **{login: admitted})
    with serving("127.0.0.1:0", Settings(data, access)) as address:
        yield address


def every_call(client, job, phantom, protocol):
    yield from (
        lambda call=call: call(job.id)
        for call in (client.job, client.cancel, client.download, client.delete_job)
    )
    yield lambda: list(client.watch(job.id))
    yield lambda: client.delete_case(job.case_id)
    yield lambda: client.submit(job.case_id, protocol, request_id="same")


@pytest.mark.parametrize("login", ["tokens", "client_ca"])
def test_nobody_gets_anything_of_another_client(keys, login, phantom, protocol, tmp_path):
    def refusals(client, *more):
        for call in (*every_call(client, job, phantom, protocol), *more):
            with pytest.raises(ServiceError) as refusal:
                call()
            yield refusal.value.code

    with (
        secured(keys, login, tmp_path) as address,
        Client(address, **credentials(keys, login, "north")) as owner,
    ):
        job = owner.submit(owner.upload(phantom), protocol, request_id="same")
        with Client(address, **credentials(keys, login, "south")) as other:
            assert other.jobs() == other.cases() == []
            assert set(refusals(other)) == {"NOT_FOUND"}
        for options in ({}, {"ca_cert": keys / "ca.pem"}, credentials(keys, login, "stranger")):
            with Client(address, **options) as nobody:
                codes = set(
                    refusals(nobody, nobody.jobs, nobody.cases, lambda: nobody.upload(phantom))
                )
            assert codes == {"UNAUTHENTICATED" if options and login == "tokens" else "UNAVAILABLE"}
        assert list(owner.watch(job.id))[-1].state == "succeeded"

    text = (tmp_path / "audit.log").read_text()
    entries = {
        (e["who"], e["action"], e["outcome"], e.get("job"))
        for e in map(json.loads, text.splitlines())
    }
    assert entries >= {
        ("client:north", "SubmitJob", "OK", job.id),
        ("client:south", "DownloadResult", "NOT_FOUND", job.id),
    }
    for secret in ("Phantom", "BOX", "CT001", *TOKENS.values()):
        assert secret not in text


def test_only_health_answers_without_a_token(keys, tmp_path):
    trust = grpc.ssl_channel_credentials((keys / "ca.pem").read_bytes())
    with (
        secured(keys, "tokens", tmp_path) as address,
        grpc.secure_channel(address, trust, [("grpc.enable_http_proxy", 0)]) as channel,
    ):
        assert (
            health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()).status == 1
        )
        with pytest.raises(grpc.RpcError, match="needs a valid token"):
            ProtoReflectionDescriptorDatabase(channel).get_services()


def test_another_address_needs_tls_and_a_login_or_the_flag(keys):
    tls, tokens = (
        {"tls_cert": keys / "server.pem", "tls_key": keys / "server.key"},
        {"tokens": keys / "tokens.yaml"},
    )
    for half in ({}, tls, tokens):
        with (
            pytest.raises(InputError, match="accept that with --insecure"),
            serving("0.0.0.0:0", Settings(access=Access(**half))),
        ):
            pass
    Access(insecure=True).require_safe("0.0.0.0", protected=False, needs="")


def test_wrong_key_files_and_weak_tokens_are_named(keys, tmp_path):
    (tmp_path / "weak.yaml").write_text("clients: {a: short}")
    for access, message in (
        (
            Access(keys / "server.pem", keys / "north.key"),
            "not a readable PEM certificate and its key",
        ),
        (Access(client_ca=keys / "ca.pem"), "needs both --tls-cert and --tls-key"),
        (Access(tokens=tmp_path / "weak.yaml"), "at least 20 ASCII characters"),
    ):
        with (
            pytest.raises(InputError, match=message),
            serving("127.0.0.1:0", Settings(access=access)),
        ):
            pass


def test_a_token_is_not_sent_over_a_network_in_the_clear():
    with pytest.raises(InputError, match="in the clear"):
        Client("planner.invalid:1", token="t" * 32)
