"""From a caller's arguments to the messages that are sent."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from tpsbridge.arguments import Path
from tpsbridge.dicom.files import File
from tpsbridge.dicom.selection import Selection
from tpsbridge.protocol.dose_options import DoseOptions, settle
from tpsbridge.protocol.schema import Protocol
from tpsbridge.result.compared import compared
from tpsbridge.result.inputs import Given
from tpsbridge.rpc import messages
from tpsbridge.text.sources import as_name, is_path
from tpsbridge.v1 import planning_pb2 as api

if TYPE_CHECKING:
    from pydicom.dataset import Dataset


def job_request(
    selection: Selection, registration: "Path | Dataset | None", label: str
) -> api.SubmitJobRequest:
    messages.require_label(label)
    file = registration_file(registration)
    return api.SubmitJobRequest(**vars(selection), registration=file, label=label)


def registration_file(registration: "Path | Dataset | None") -> api.File | None:
    return None if registration is None else messages.file_message(registration, "registration")


def machine_request(machine: Path, particle: str | None) -> api.CheckMachineRequest:
    if is_path(name := as_name(machine)):
        file = messages.file_message(name, "machine")
        return api.CheckMachineRequest(machine_file=file, particle=particle)
    return api.CheckMachineRequest(machine=name, particle=particle)


def dose_task(
    plan: Given, machine: Path, calibration: Path, options: DoseOptions, protocol: Protocol | None
) -> api.DoseTask:
    # Checked here too, since the message cannot hold every wrong value, nor a count like 1e6.
    count = settle(options, protocol).dose.protons
    keys: dict[str, Any] = vars(options) | {"protons": options.protons and count}
    task = api.DoseTask(
        plan=messages.file_message(plan, "plan"),
        machine=as_name(machine),
        ct_calibration=as_name(calibration),
        **keys,
        protocol=lent_protocol(protocol),
    )
    messages.attach_files(task, task)
    return task


def lent_protocol(protocol: Protocol | None) -> api.Protocol | None:
    """For a call that does not use its machine."""
    return messages.protocol_message(protocol, equipment=False) if protocol else None


def compared_doses(names: Sequence[str], given: Sequence[Given]) -> list[api.ComparedDose]:
    doses = [compared(*one, messages.MOST_DOSE_BYTES) for one in zip(names, given, strict=True)]
    files = messages.dose_files([one.dose for one in doses])
    return [
        api.ComparedDose(
            name=one.name,
            dose=file,
            fractions=one.fractions,
            ions=one.is_of_ions,
            warnings=one.warnings,
        )
        for one, file in zip(doses, files, strict=True)
    ]


def upload_pieces(files: list[File], faults: list[Exception]) -> Iterator[api.UploadCaseRequest]:
    """gRPC reads this on a thread of its own and keeps its errors, so they go to `faults` too."""
    names: set[str] = set()
    total = sum(file.size for file in files)
    try:
        for number, file in enumerate(files):
            name = file.name.encode(errors="replace").decode()[-400:]
            name += f" ({number})" if name in names else ""
            names.add(name)
            with file.open() as stream:
                while data := stream.read(messages.CHUNK_BYTES):
                    yield api.UploadCaseRequest(name=name, data=data, total_bytes=total)
                    name = ""
    except Exception as error:
        faults.append(error)
        raise
