"""The actions of `tpsbridge jobs`."""

import json
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict
from datetime import datetime
from typing import TYPE_CHECKING

import tpsbridge
from tpsbridge.cli.commands import finish
from tpsbridge.cli.connection import connect
from tpsbridge.cli.display import ProgressLine, show
from tpsbridge.result.folder import check_output

if TYPE_CHECKING:
    from tpsbridge.client.client import Client
    from tpsbridge.client.job import Job, WaitingCase


def list_(options: Namespace) -> int:
    with connect(options) as client:
        jobs = client.jobs(all_clients=options.all)
    if options.json:
        _print_json("jobs", jobs)
    else:
        print_jobs(jobs, with_clients=options.all)
    return 0


def inbox(options: Namespace) -> int:
    with connect(options) as client:
        cases = client.inbox()
    if options.json:
        _print_json("cases", cases)
        return 0
    for one in cases:
        names = ", ".join(filter(None, (one.patient_id, one.structure_set)))
        show(f"{_when(one.received)}  {one.host} to {one.called}  {names}  lacks: {one.lacks}")
    return 0


def resend(options: Namespace) -> int:
    with connect(options) as client:
        print_jobs([client.resend(options.job)])
    return 0


def watch(options: Namespace) -> int:
    with connect(options) as client:
        print_jobs([job := _follow(client, options.job)])
    return 0 if job.goals_met else 3


def cancel(options: Namespace) -> int:
    with connect(options) as client:
        print_jobs([client.cancel(options.job)])
    return 0


def stop_search(options: Namespace) -> int:
    with connect(options) as client:
        print_jobs([client.stop_search(options.job)])
    return 0


def fetch(options: Namespace) -> int:
    check_output(options.out, overwrite=options.overwrite)
    with connect(options) as client:
        _follow(client, options.job)
        return finish(client.download(options.job), options.out, options.overwrite)


def delete(options: Namespace) -> int:
    with connect(options) as client:
        case_id = client.job(options.job).case_id
        is_own = options.job in [job.id for job in client.jobs()]
        client.delete_job(options.job)
        if all(job.case_id != case_id for job in client.jobs(all_clients=not is_own)):
            try:
                client.delete_case(case_id)
            except tpsbridge.ServiceError as error:
                if error.code != "NOT_FOUND":
                    raise
    return 0


def _follow(client: "Client", job_id: str) -> "Job":
    with ProgressLine() as progress:
        for job in client.watch(job_id):
            progress(job.stage, job.done)
    return job


def print_jobs(jobs: "list[Job]", *, with_clients: bool = False) -> None:
    for job in jobs:
        details = (
            job.label,
            job.client if with_clients else None,
            f"place {job.queue_place}" if job.queue_place else None,
            f"{job.stage} {job.done:.0%}" if job.state == "running" else None,
            "a goal failed" if job.goals_met is False else None,
            f"{job.warning_count} warning(s)" if job.warning_count else None,
            f"ran {(job.ended - job.started).total_seconds():.0f} s"
            if job.ended and job.started
            else None,
            job.protocol,
            job.structure_set and f'on "{job.structure_set}"',
            job.host and f"from {job.host} to {job.called}",
            job.delivery and f"delivery {job.delivery}",
            job.error,
        )
        show(f"{job.id}  {_when(job.created)}  {job.state:<9}  {'; '.join(filter(None, details))}")


def _when(moment: datetime) -> str:
    return f"{moment.astimezone():%Y-%m-%d %H:%M}"


def _print_json(key: str, rows: "Sequence[Job | WaitingCase]") -> None:
    found = {"format_version": 1, key: list(map(asdict, rows))}
    print(json.dumps(found, indent=2, default=datetime.isoformat))
