"""A batch, from its list of patients to its cohort table."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from tpsbridge.arguments import require_type
from tpsbridge.batch import tasks
from tpsbridge.batch.ledger import Ledger, fingerprint
from tpsbridge.batch.patients import Patient, list_patients
from tpsbridge.equipment.catalogue import load_equipment, on_disk
from tpsbridge.protocol.schema import Protocol
from tpsbridge.report.cohort import Row, write_cohort
from tpsbridge.result.model import Result
from tpsbridge.text.sources import Choice, Source, read_source
from tpsbridge.workers import WorkerError
from tpsengine.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """How one patient of a batch ended. It has either a `summary` or an `error`."""

    name: str
    folder: Path  # of its result
    summary: dict[str, Any] | None
    error: str | None
    reused: bool  # whether an earlier run's result was still current


def batch(
    patients: str | os.PathLike[str],
    protocol: Protocol,
    out: str | os.PathLike[str],
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    on_outcome: Callable[[Outcome], None] | None = None,
) -> list[Outcome]:
    """Plan each patient of a parent folder or a CSV manifest, unless `out` already has its plan."""
    require_type(protocol, Protocol, "Protocol.read(path)")
    if workers is not None and (scheduler or not 1 <= workers <= 256):
        raise InputError("workers is from 1 to 256, and only for a batch with no scheduler.")
    folder = Path(out).resolve()
    listed = list_patients(Path(patients), protocol, folder)
    load_equipment(protocol.particle, *on_disk(protocol.machine, protocol.ct_calibration))
    outcomes: dict[str, Outcome] = {}
    with ExitStack() as stack:
        cluster = stack.enter_context(tasks.connect(scheduler)) if scheduler else None
        ledger = stack.enter_context(closing(Ledger(folder)))

        rows = {patient.folder: Row(patient.name, patient.folder, None, None) for patient in listed}
        _write_tables(folder, rows)  # so that a killed run leaves no stale figures
        stack.callback(_write_tables, folder, rows)  # also if interrupted
        for patient, ending, reused in _run(listed, ledger, cluster, workers or 1):
            outcomes[patient.folder] = outcome = Outcome(
                name=patient.name,
                folder=folder / patient.folder,
                summary=ending.summary if isinstance(ending, Result) else None,
                error=None if isinstance(ending, Result) else _message(ending),
                reused=reused,
            )
            rows[patient.folder] = Row(patient.name, patient.folder, outcome.summary, outcome.error)
            if on_outcome:
                on_outcome(outcome)
    return [outcomes[patient.folder] for patient in listed]


def _write_tables(folder: Path, rows: dict[str, Row]) -> None:
    try:
        write_cohort(folder, list(rows.values()))
    except PermissionError as error:  # as on Windows, while a spreadsheet shows it
        raise PermissionError(
            f'cohort.csv or cohort.html in "{folder}" cannot be replaced: {error.strerror}. Close '
            "any program that has it open, and run the batch again. Its plans are kept."
        ) from None


def _run(
    patients: list[Patient], ledger: Ledger, cluster: Any, workers: int
) -> Iterator[tuple[Patient, Result | Exception, bool]]:
    """Whatever goes wrong with one patient is that patient's ending."""
    equipment, due = cache(on_disk), []
    for patient in patients:
        try:
            task = _task(patient, equipment)
            inputs = fingerprint(task)
            if not (result := ledger.current(patient.folder, inputs)):
                ledger.retire(patient.folder)
        except Exception as error:
            with suppress(OSError):  # if it cannot be moved, its row still says "error"
                ledger.retire(patient.folder)
            yield patient, error, False
            continue
        if result:
            yield patient, result, True
        else:
            due.append((patient, inputs, task))

    work = [task for _, _, task in due]
    for index, ending in (
        tasks.on_cluster(work, cluster) if cluster else tasks.on_this_machine(work, workers)
    ):
        patient, inputs, _ = due[index]
        yield patient, _recorded(ledger, patient.folder, inputs, ending), False


def _task(patient: Patient, equipment: Callable[[str, str], tuple[Choice, Choice]]) -> tasks.Task:
    if (own := patient.protocol) is None:
        raise InputError(patient.fault)
    choices = equipment(own.machine, own.ct_calibration)
    return tasks.Task(
        patient.case,
        patient.selection,
        own.model_dump(mode="json"),
        *choices,
        register=patient.register,
        registration=_file(patient.registration, "registration"),
        plan=_file(patient.plan, "plan"),
    )


def _file(path: Path | None, what: str) -> Source | None:
    return read_source(path, what) if path else None


def _recorded(
    ledger: Ledger, folder: str, inputs: str, ending: tasks.Files | Exception
) -> Result | Exception:
    if isinstance(ending, Exception):
        return ending
    try:
        ledger.record(folder, inputs, result := Result(ending))
    except (InputError, OSError) as error:
        return error
    return result


def _message(error: Exception) -> str:
    if isinstance(error, InputError | WorkerError | OSError):
        return str(error).encode(errors="replace").decode()  # a path need not be valid text
    if isinstance(error, MemoryError):
        return "Out of memory."
    return f"tpsbridge failed ({type(error).__name__})."
