"""What an operator does with a server that has logins."""

import json
import logging
from contextlib import ExitStack, contextmanager

import pytest

from tests.servers import until
from tests.support import KEYS, UNPURSUED, write_phantom
from tpsbridge import Client, InputError, Protocol, ServiceError
from tpsbridge.cli.main import main
from tpsbridge.client.backup import write_backup
from tpsbridge.server.access import Access
from tpsbridge.server.failures import for_log, status_of
from tpsbridge.server.main import Settings, serving
from tpsbridge.v1 import planning_pb2 as api

TOKENS = {"north": "n" * 32, "south": "s" * 32, "boss": "b" * 32}
SLOW = Protocol(**KEYS | {"method": {"name": "full-itp", "spots": 200, "sweeps": 100_000}})
QUICK = Protocol(**UNPURSUED | {"method": {"iterations": 10}})


@contextmanager
def clients(folder, **settings):
    (tokens := folder / "tokens.yaml").write_text(json.dumps({"clients": TOKENS}))
    access = Access(tokens=tokens, admins=["boss"])
    with ExitStack() as stack:
        at = stack.enter_context(
            serving("127.0.0.1:0", Settings(folder / "data", access, **settings))
        )
        yield at, *(stack.enter_context(Client(at, token=token)) for token in TOKENS.values())


def code_of(call, *arguments, **keys):
    with pytest.raises(ServiceError) as refusal:
        call(*arguments, **keys)
    return refusal.value.code


def test_another_clients_job_starts_next_and_an_administrator_cancels_any(
    phantom, tmp_path, monkeypatch
):
    with clients(tmp_path, max_queue=51) as (at, north, south, boss):
        case_id = north.upload(phantom)
        many = [north.submit(case_id, SLOW) for _ in range(51)]
        until(lambda: north.job(many[0].id).state == "running")
        assert code_of(north.submit, case_id, SLOW) == "RESOURCE_EXHAUSTED"
        late = south.submit(south.upload(phantom), SLOW, label="late")
        assert (late.queue_place, north.job(many[-1].id).queue_place) == (1, 51)
        assert code_of(south.jobs, all_clients=True) == "PERMISSION_DENIED"
        assert code_of(south.backup, tmp_path / "no") == "PERMISSION_DENIED"
        assert code_of(south.erase_patient, "BOX") == "PERMISSION_DENIED"
        assert (boss.jobs(), boss.jobs(all_clients=True)[-1].client) == ([], "client:south")
        assert boss.cancel(many[0].id).state == "cancelled"
        until(lambda: south.job(late.id).state == "running")
        assert [job.queue_place for job in north.jobs()[1:]] == list(range(1, 51))
        monkeypatch.setenv("TPSBRIDGE_TOKEN", TOKENS["boss"])
        assert not main(["jobs", "delete", late.id, f"--server={at}"])
        assert south.jobs() == south.cases() == []


def test_a_job_past_the_time_limit_fails_and_frees_its_worker(phantom, tmp_path):
    with clients(tmp_path, max_job_minutes=0.01) as (_, north, *_):
        jobs = [north.submit(north.upload(phantom), SLOW) for _ in range(2)]
        with pytest.raises(ServiceError, match=r"limit of 0.01 minute"):
            list(north.watch(jobs[1].id))
        first = north.job(jobs[0].id)
        assert first.state == "failed"
        assert (first.ended - first.started).total_seconds() >= 0.6


def test_tokens_are_read_again_and_a_broken_file_changes_nothing(tmp_path, caplog):
    with clients(tmp_path) as (at, north, south, _), Client(at, token="e" * 32) as east:
        assert code_of(east.jobs) == "UNAUTHENTICATED"
        tokens = tmp_path / "tokens.yaml"
        tokens.write_text(json.dumps({"clients": {"north": TOKENS["north"], "east": "e" * 32}}))
        assert (east.jobs(), code_of(south.jobs)) == ([], "UNAUTHENTICATED")
        tokens.write_text("clients: [" + "x" * 32)
        assert north.jobs() == east.jobs() == []
    assert "token file is broken" in caplog.text
    assert "xxx" not in caplog.text


def test_an_administrator_must_be_able_to_log_in(tmp_path):
    (tokens := tmp_path / "tokens.yaml").write_text(json.dumps({"clients": TOKENS}))
    for access in (Access(admins=["boss"]), Access(tokens=tokens, admins=["bos"])):
        with (
            pytest.raises(InputError, match="--admin"),
            serving("127.0.0.1:0", Settings(None, access)),
        ):
            pass


def test_a_backup_restores_and_an_erased_patient_leaves_no_trace(
    phantom, tmp_path, monkeypatch, capsys, caplog
):
    other = write_phantom(tmp_path / "other", patient_id="ERASE-ME")
    monkeypatch.setenv("TPSBRIDGE_TOKEN", TOKENS["boss"])
    caplog.set_level(logging.DEBUG, "tpsbridge")
    with clients(tmp_path) as (at, north, south, boss):
        kept = north.submit(north.upload(phantom), QUICK, label="Doe, Jane")
        caseless = south.submit(south.upload(other), QUICK, label="Roe, Richard")
        list(south.watch(caseless.id))
        south.delete_case(caseless.case_id)
        running = north.submit(north.upload(other), SLOW)
        until(lambda: north.job(running.id).stage == "Annealing")
        files = [boss.download(job.id).files for job in (kept, caseless)]
        assert not main(["backup", f"--out={tmp_path / 'backup'}", f"--server={at}"])
        assert main(["backup", f"--out={tmp_path / 'backup'}", f"--server={at}"]) == 2

        assert main(["erase", "ERASE", f"--server={at}"]) == 2
        assert not main(["erase", "ERASE-ME", f"--server={at}"])
        assert "Erased 2 job(s), 1 case(s)" in capsys.readouterr().out
        assert [job.id for job in boss.jobs(all_clients=True)] == [kept.id]
        assert north.cases() == [kept.case_id]
        left = b"".join(p.read_bytes() for p in (tmp_path / "data").rglob("*") if p.is_file())
        assert b"Doe, Jane" in left
        assert b"ERASE-ME" not in left
        assert b"Richard" not in left
    assert f"Job {kept.id} has ended" in caplog.text
    assert not [word for word in ("Jane", "ERASE", "Phantom") if word in caplog.text]

    assert not list((tmp_path / "backup").glob("jobs/*/started-*"))
    with serving("127.0.0.1:0", Settings(tmp_path / "backup")) as at, Client(at) as client:
        assert [client.download(job.id).files for job in (kept, caseless)] == files
        assert client.job(kept.id).label == "Doe, Jane"
        until(lambda: client.job(running.id).state == "running")


@pytest.mark.parametrize("name", ["../out", "/out", "C:out", "a\\..\\..\\out", ""])
def test_a_backup_stays_in_its_folder_and_is_whole_or_absent(tmp_path, name):
    pieces = [api.DownloadBackupResponse(name=one, data=b"x") for one in ("first", name)]
    with pytest.raises(ServiceError, match="outside its folder"):
        write_backup(tmp_path / "backup", lambda: pieces)
    assert list(tmp_path.iterdir()) == []


def test_the_log_takes_no_text_of_a_users(caplog):
    for said in ('The ROI "5" Doe" is empty.', "The ROI 1.2.840.7 is empty.", "The ROI: Doe"):
        assert for_log(said) == "The ROI [...]"
    name = "".join(["Do", "e^Jane"])
    try:
        raise KeyError(name)
    except KeyError as error:
        status_of(error)
    assert "KeyError" in caplog.text
    assert name not in caplog.text
