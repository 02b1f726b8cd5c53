"""Removing all that the server holds of one patient."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from tpsbridge.result.folder import PLAN
from tpsbridge.server import work
from tpsbridge.server.failures import log
from tpsbridge.server.jobs.results import REQUEST, RESULT
from tpsbridge.server.service import Service
from tpsbridge.server.store import Case, Job
from tpsengine.errors import InputError


@dataclass(frozen=True)
class Erased:
    jobs: int
    cases: int
    inbox_files: int


def erase_patient(
    service: Service, patient_id: str, naming: Callable[[str, list[Path]], set[Path]]
) -> Erased:
    """`naming` gives the paths that hold a file of the patient.

    The inbox goes first, so that no job comes of it. What tells whose a job is goes last, so that
    this can be run again if it is cut short.
    """
    if not (patient_id := patient_id.strip()):
        raise InputError("The patient's ID is empty.")
    store, files = service.store, sum(one.erase(patient_id) for one in service.inboxes())
    with store.lock:
        cases = {store.path(Case, case.id): case for case in store.select(Case)}
        clues = {
            store.path(Job, job.id) / name: job.id
            for job in store.select(Job)
            for name in (REQUEST, work.PLANNING_CASE, f"{RESULT}/{PLAN}")
        }
    # The cases come first: one that is deleted meanwhile has left its job's result by then.
    found = naming(patient_id, list(cases))
    found |= naming(patient_id, list(filter(Path.exists, clues)))
    own_cases = {cases[path].id: cases[path] for path in found & cases.keys()}
    job_ids = {clues[path] for path in found & clues.keys()}
    with store.lock:
        jobs = [
            job
            for job in store.select(Job)
            if job.id in job_ids or job.case_id in own_cases or job.label == patient_id
        ]
        for job in jobs:
            service.jobs.remove(None, job.id)
        for case in own_cases.values():
            store.delete(case)
        store.compact()
    log.info("An erasure removed %d job(s) and %d case(s).", len(jobs), len(own_cases))
    return Erased(len(jobs), len(own_cases), files)
