import json
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from tests.servers import COMMAND, is_healthy, server_process, until, workers_of
from tests.support import KEYS, spot_lists
from tpsbridge import Client, InputError, Protocol, ServiceError
from tpsbridge.server.main import Settings, serving
from tpsbridge.server.store import Case, Store

SLOW = Protocol(**KEYS | {"method": {"name": "full-itp", "spots": 200, "sweeps": 100_000}})


def reach(client, job, stage):
    next(seen for seen in client.watch(job.id) if seen.stage == stage)


def leftovers(data):
    return [*(data / "tmp").iterdir(), *data.glob("jobs/*/result")]


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("stop", ["kill", "terminate"])
def test_jobs_and_watchers_outlast_a_restart(phantom, protocol, result, tmp_path, stop):
    with (
        ThreadPoolExecutor() as threads,
        server_process("--data", tmp_path) as (server, address),
        Client(address) as client,
    ):
        case_id = client.upload(phantom)
        finished, running, waiting = (client.submit(case_id, protocol, request_id=r) for r in "abc")
        watched = threads.submit(lambda: list(client.watch(waiting.id)))
        reach(client, running, "Optimising")
        before, (worker,) = client.download(finished.id).files, workers_of(server.pid)
        worker.terminate()  # as systemd does
        getattr(server, stop)()
        assert (server.wait() == 0) == (stop == "terminate")
        until(lambda: is_gone(worker))
        (tmp_path / "tmp" / "half").write_text("written")
        with server_process("--data", tmp_path, listen=address):
            assert watched.result()[-1].state == "succeeded"
            assert client.download(finished.id).files == before
            assert spot_lists(client.download(running.id).rt_plan) == spot_lists(result.rt_plan)
            assert client.submit(case_id, protocol, request_id="c").id == waiting.id
            assert list((tmp_path / "tmp").iterdir()) == []


def test_a_worker_that_dies_fails_one_job_and_cancelling_ends_its_process(
    phantom, protocol, tmp_path
):
    with server_process("--data", tmp_path) as (server, address), Client(address) as client:
        case_id = client.upload(phantom)
        dying, cancelled, last = (client.submit(case_id, p) for p in (SLOW, SLOW, protocol))
        reach(client, dying, "Annealing")
        workers_of(server.pid)[0].kill()
        with pytest.raises(ServiceError, match="worker process was killed by SIGKILL"):
            list(client.watch(dying.id))
        reach(client, cancelled, "Annealing")
        (worker,) = workers_of(server.pid)
        client.cancel(cancelled.id)
        assert is_gone(worker)
        assert list(client.watch(last.id))[-1].goals_met
        assert leftovers(tmp_path) == [tmp_path / "jobs" / last.id / "result"]


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_FSIZE"), reason="needs resource limits")
def test_a_disk_that_takes_no_more_fails_one_job_or_upload(phantom, protocol, tmp_path):
    def limit(process, size):
        process.rlimit(psutil.RLIMIT_FSIZE, (size, psutil.RLIM_INFINITY))

    with server_process("--data", tmp_path) as (server, address), Client(address) as client:
        case_id = client.upload(phantom)
        client.plan(phantom, protocol)
        limit(worker := workers_of(server.pid)[0], 10_000)
        with pytest.raises(ServiceError, match="disk is full"):
            list(client.watch(client.submit(case_id, protocol).id))
        limit(psutil.Process(server.pid), 50_000)
        with pytest.raises(ServiceError, match="disk is full"):
            client.upload(phantom)
        assert (leftovers(tmp_path), client.cases()) == ([], [case_id])
        for process in (worker, psutil.Process(server.pid)):
            limit(process, psutil.RLIM_INFINITY)
        assert client.plan(phantom, protocol).goals_met


def test_old_data_expires_but_not_what_a_job_still_needs(phantom, tmp_path):
    with (
        serving("127.0.0.1:0", Settings(tmp_path, keep_days=1 / 86400)) as address,
        Client(address) as client,
    ):
        job = client.submit(client.upload(phantom), SLOW)
        client.upload(phantom)
        until(lambda: client.cases() == [job.case_id])
        client.cancel(job.id)
        until(lambda: client.cases() == client.jobs() == [])
    assert list(tmp_path.glob("*/*")) == []
    assert "ExpireJob" in {json.loads(line)["action"] for line in (tmp_path / "audit.log").open()}


def test_a_data_folder_serves_one_server(tmp_path):
    with serving("127.0.0.1:0", Settings(tmp_path)):
        command = [*COMMAND, "serve", "--listen", "127.0.0.1:0", "--data", tmp_path]
        second = subprocess.run(command, capture_output=True, text=True)
    assert second.returncode == 2
    assert "in use by another process" in second.stderr


def test_a_later_format_and_someone_elses_folder_are_left_alone(tmp_path):
    (tmp_path / "cases").mkdir()
    (tmp_path / "cases" / "mine").write_text("precious")
    with pytest.raises(InputError, match='has a folder "cases" but no database'):
        Store(tmp_path)
    database = sqlite3.connect(tmp_path / "tpsbridge.sqlite")
    database.execute("PRAGMA user_version = 99")
    database.close()
    with pytest.raises(InputError, match="format version 99"):
        Store(tmp_path)
    assert (tmp_path / "cases" / "mine").exists()


def stock(data, count=1):
    """Add cases to a data folder."""
    with closing(Store(data)) as store:
        for _ in range(count):
            case_id, now_ns = store.new_identity()
            with store.scratch() as path:
                path.write_text("a case")
                store.add(Case(case_id, "anonymous", now_ns, now_ns, 1, 6), path)


def contents(data):
    return {path: path.read_bytes() for path in data.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda older: b"", "database is empty"),
        (lambda older: older, r"2 case\(s\) or job\(s\) that its database does not list"),
        (lambda older: older[:5000], "damaged database"),
        (lambda older: older[:60] + bytes(4) + older[64:], "database has no record"),
    ],
)
def test_a_database_that_is_not_the_folders_own_costs_no_file(tmp_path, spoil, message):
    database = tmp_path / "tpsbridge.sqlite"
    stock(tmp_path)
    older = database.read_bytes()
    stock(tmp_path, 2)
    current = database.read_bytes()
    database.write_bytes(spoil(older))
    before = contents(tmp_path)
    for _ in range(2):
        with pytest.raises(InputError, match=message):
            Store(tmp_path)
    assert contents(tmp_path) == before
    database.write_bytes(current)
    with closing(Store(tmp_path)) as store:
        assert len(store.select(Case)) == 3


def test_a_file_that_could_not_be_deleted_goes_at_the_next_start(tmp_path, monkeypatch):
    def refuse(path, missing_ok=False):
        raise PermissionError  # as Windows does for an open file

    stock(tmp_path)
    (tmp_path / "cases" / ".DS_Store").touch()
    with closing(Store(tmp_path)) as store, monkeypatch.context() as patched:
        patched.setattr(Path, "unlink", refuse)
        store.delete(*store.select(Case))
    assert len(list(tmp_path.glob("cases/*.zip"))) == 1
    Store(tmp_path).close()
    assert [path.name for path in tmp_path.glob("*/*")] == [".DS_Store"]


def test_a_result_that_the_database_missed_is_kept(phantom, protocol, tmp_path):
    with serving("127.0.0.1:0", Settings(tmp_path)) as address, Client(address) as client:
        job = client.submit(client.upload(phantom), protocol)
        older = (tmp_path / "tpsbridge.sqlite").read_bytes()
        list(client.watch(job.id))
        before = client.download(job.id).files
    (tmp_path / "tpsbridge.sqlite").write_bytes(older)
    with serving("127.0.0.1:0", Settings(tmp_path)) as address, Client(address) as client:
        assert client.job(job.id).goals_met
        assert client.download(job.id).files == before


def test_only_a_job_that_kills_the_server_is_given_up(phantom, tmp_path, monkeypatch):
    with server_process("--data", tmp_path) as (server, address), Client(address) as client:
        job = client.submit(client.upload(phantom), SLOW)
        next(seen for seen in client.watch(job.id) if seen.stage not in ("Queued", "Starting"))
        server.kill()
        server.wait()
    assert not list(tmp_path.glob("jobs/*/started-*"))
    monkeypatch.setattr("tpsbridge.server.jobs.tries.available_bytes", lambda: 1_000_000)
    with serving("127.0.0.1:0", Settings(tmp_path)):
        until(lambda: list(tmp_path.glob("jobs/*/started-*")))
        (mark,) = tmp_path.glob("jobs/*/started-*")  # as a crash would leave it
    assert not mark.exists()  # an orderly stop does not count
    for number in range(1, 11):
        mark.with_name(f"started-{number}").touch()
    with server_process("--data", tmp_path) as (server, address), Client(address) as client:
        with pytest.raises(ServiceError, match="died 10 times while it ran this job"):
            list(client.watch(job.id))
        assert is_healthy(address)


def test_jobs_wait_and_health_tells_while_no_worker_can_start(
    phantom, protocol, tmp_path, monkeypatch
):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "no-python"))
    with serving("127.0.0.1:0", Settings()) as address, Client(address) as client:
        until(lambda: not is_healthy(address), 20)
        job = client.submit(client.upload(phantom), protocol)
        assert job.stage == "Queued, but no worker process can start"
        monkeypatch.undo()
        assert list(client.watch(job.id))[-1].goals_met
        until(lambda: is_healthy(address))
