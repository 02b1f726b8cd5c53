"""The actions of `tpsbridge jobs`."""

import json
from argparse import Namespace
from dataclasses import asdict
from typing import TYPE_CHECKING

from tpsbridge.cli.commands import finish
from tpsbridge.cli.connection import connect
from tpsbridge.cli.display import ProgressLine, print_jobs
from tpsbridge.result.folder import check_output

if TYPE_CHECKING:
    from tpsbridge.client.client import Client
    from tpsbridge.client.job import Job


def list_(options: Namespace) -> int:
    with connect(options) as client:
        jobs = client.jobs()
    if options.json:
        rows = [asdict(job) | {"created": job.created.isoformat()} for job in jobs]
        print(json.dumps({"format_version": 1, "jobs": rows}, indent=2))
    else:
        print_jobs(jobs)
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
        client.delete_job(options.job)
        if case_id in client.cases() and all(job.case_id != case_id for job in client.jobs()):
            client.delete_case(case_id)
    return 0


def _follow(client: "Client", job_id: str) -> "Job":
    with ProgressLine() as progress:
        for job in client.watch(job_id):
            progress(job.stage, job.done)
    return job
