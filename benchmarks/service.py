"""The service under kills and under load, and what it adds to `plan`.

python benchmarks/service.py [kills] [load] [backup] [turns] [released] [overhead]
"""

import json
import random
import statistics
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import count

import grpc
import psutil
from cohorts import PROTOCOL, write_patient
from grpc_health.v1 import health_pb2, health_pb2_grpc
from harness import (
    SCRATCH,
    TPSBRIDGE,
    as_released,
    plan,
    protocol,
    run,
    server_process,
    spots,
    summary,
    until,
)

import tpsbridge

CLIENTS, KILLS = 8, 200
(SCRATCH / "cohort.yaml").write_text(PROTOCOL)
KEYS = tpsbridge.Protocol.read(SCRATCH / "cohort.yaml")


def expected(number: int) -> tuple[object, ...]:
    write_patient(SCRATCH / f"p{number}", number)
    return content(tpsbridge.plan(tpsbridge.read_case(SCRATCH / f"p{number}"), KEYS))


def content(result: tpsbridge.Result) -> tuple[object, ...]:
    whole = result.files["report.html"].rstrip().endswith(b"</html>") and result.goals_met
    return result.rt_plan.PatientID, spots(result.rt_plan), result.rt_dose.PixelData, whole


def kills() -> None:
    right, stop, moments = [expected(n) for n in range(4)], threading.Event(), random.Random(1)
    options = "--data", SCRATCH / "killed"

    def keep_busy(number: int) -> list[tuple[str, bool]]:
        ended = []
        with tpsbridge.Client(address) as client:
            client.jobs()
            ready.wait()
            for turn in count():
                job = client.submit(
                    client.upload(SCRATCH / f"p{number}"), KEYS, request_id=f"{number}-{turn}"
                )
                list(client.watch(job.id))
                ended.append((job.id, content(client.download(job.id)) == right[number]))
                if stop.is_set():
                    break
        return ended

    with ExitStack() as servers, ThreadPoolExecutor() as threads:
        process, address = servers.enter_context(server_process(*options))
        ready = threading.Barrier(5)
        loads = [threads.submit(keep_busy, number) for number in range(4)]
        ready.wait()
        for _ in range(KILLS):
            time.sleep(moments.uniform(0, 5))
            process.kill()
            process.wait()
            process, _ = servers.enter_context(server_process(*options, listen=address))
        stop.set()
        accepted = dict(pair for load in loads for pair in load.result())
        with tpsbridge.Client(address) as client:
            kept = {job.id: content(client.download(job.id)) in right for job in client.jobs()}
    print(
        f"{KILLS} kills: {len(accepted)} jobs accepted, {len(accepted.keys() - kept.keys())} lost, "
        f"{len(kept.keys() - accepted.keys())} run twice, "
        f"{[*accepted.values(), *kept.values()].count(False)} wrong or partial downloads"
    )


def load() -> None:
    right, tokens = (
        [expected(n) for n in range(CLIENTS)],
        {f"c{n}": f"{n}" * 32 for n in range(CLIENTS)},
    )
    (SCRATCH / "tokens.yaml").write_text(json.dumps({"clients": tokens}))

    def five_jobs(number: int) -> list[bool]:
        with tpsbridge.Client(address, token=tokens[f"c{number}"]) as client:
            ids = [client.submit(client.upload(SCRATCH / f"p{number}"), KEYS).id for _ in range(5)]
            own = [job.id for job in client.jobs()] == ids
            return [
                own and bool(list(client.watch(i))) and content(client.download(i)) == right[number]
                for i in ids
            ]

    options = "--data", SCRATCH / "loaded", "--tokens", SCRATCH / "tokens.yaml"
    with server_process(*options) as (process, address), ThreadPoolExecutor(CLIENTS) as threads:
        channel = grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])
        server, memory, waits = psutil.Process(process.pid), [], []
        loads = [threads.submit(five_jobs, number) for number in range(CLIENTS)]
        while not all(one.done() for one in loads):
            start = time.perf_counter()
            assert (
                health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), 5).status
                == 1
            )
            waits.append(time.perf_counter() - start)
            memory.append([one.memory_info().rss / 1e6 for one in (server, *server.children())])
            time.sleep(0.1)
    print(
        f"{CLIENTS} clients: {sum(sum(one.result()) for one in loads)} of 40 results are "
        "right and their own"
    )
    print(f"  {len(waits)} health checks, the slowest in {1000 * max(waits):.0f} ms")
    for quarter in range(1, 5):
        own, *workers = memory[quarter * len(memory) // 4 - 1]
        print(f"  after {quarter}/4: server {own:.0f} MB, worker {sum(workers):.0f} MB")


def backup() -> None:
    """Five backups while four clients upload, plan and delete."""
    right, stop = [expected(n) for n in range(4)], threading.Event()

    def keep_busy(number: int) -> None:
        with tpsbridge.Client(address) as client:
            while not stop.is_set():
                client.plan(SCRATCH / f"p{number}", KEYS)
                list(client.watch(client.submit(client.upload(SCRATCH / f"p{number}"), KEYS).id))

    copies = [SCRATCH / f"backup-{n}" for n in range(5)]
    with (
        server_process("--data", SCRATCH / "busy") as (_, address),
        ThreadPoolExecutor() as threads,
    ):
        loads = [threads.submit(keep_busy, number) for number in range(4)]
        for copy in copies:
            time.sleep(5)
            run(*TPSBRIDGE, "backup", "--out", copy, "--server", address)
        stop.set()
        for one in loads:
            one.result()
    for copy in copies:
        with server_process("--data", copy) as (_, address), tpsbridge.Client(address) as client:
            jobs = client.jobs()
            ends = [list(client.watch(job.id))[-1] for job in jobs]
            whole = sum(content(client.download(job.id)) in right for job in ends)
        finished = sum(job.state == "succeeded" for job in jobs)
        print(f"{copy.name}: {len(jobs)} jobs, {finished} finished; {whole} download right")


def turns() -> None:
    write_patient(SCRATCH / "queued", 0)
    (tokens := SCRATCH / "two.yaml").write_text(json.dumps({"clients": {n: n * 32 for n in "ab"}}))
    with (
        server_process("--tokens", tokens) as (_, address),
        tpsbridge.Client(address, token="a" * 32) as busy,
        tpsbridge.Client(address, token="b" * 32) as other,
    ):
        mine, theirs = other.upload(SCRATCH / "queued"), busy.upload(SCRATCH / "queued")
        for _ in range(55):
            busy.submit(theirs, KEYS)
        next(busy.watch(busy.jobs()[0].id))
        until(lambda: busy.jobs()[0].started)
        queued = sum(job.state == "queued" for job in busy.jobs())
        job = list(other.watch(other.submit(mine, KEYS).id))[-1]
        between = [
            one for one in busy.jobs() if job.created < (one.started or job.created) < job.started
        ]
    print(f"With {queued} jobs of one client queued, {len(between)} started before another's")


def released() -> None:
    """The client of release 0.1.0."""
    write_patient(SCRATCH / "old", 0)
    with server_process() as (_, address):
        options = "--protocol", SCRATCH / "cohort.yaml", "--server", address
        as_released("a2a6c67", "submit", SCRATCH / "old", *options, "--out", SCRATCH / "out")
        job_id = as_released("a2a6c67", "submit", SCRATCH / "old", *options, "--detach").output
        as_released("a2a6c67", "jobs", "watch", job_id.strip(), "--server", address)
        listed = as_released("a2a6c67", "jobs", "list", "--server", address).output
        version = as_released("a2a6c67", "--version").output.strip()
    print(f"{version} as the client: goals met {summary(SCRATCH / 'out')['goals_met']}; {listed}")


def overhead() -> None:
    arguments = "prostate", protocol("prostate-impt")
    with server_process("--data", SCRATCH / "timed") as (_, address):
        plan(*arguments)
        first = plan(*arguments, address)[0].seconds
        pairs = [
            (plan(*arguments)[0].seconds, plan(*arguments, address)[0].seconds) for _ in range(5)
        ]
    local, remote = map(statistics.median, zip(*pairs, strict=True))
    print(
        f"prostate-impt, medians of 5: plan {local:.2f} s, submit {remote:.2f} s "
        f"({remote / local - 1:+.0%}); the server's first job {first:.2f} s"
    )


if __name__ == "__main__":
    for trial in (kills, load, backup, turns, released, overhead):
        if trial.__name__ in sys.argv or len(sys.argv) == 1:
            trial()
