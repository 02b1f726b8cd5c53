"""Checking a request for a job, and saying in a line what it asks for."""

from pathlib import Path

from tpsbridge.equipment.catalogue import load_equipment
from tpsbridge.protocol.dose_options import settle
from tpsbridge.protocol.previous import ADD, COURSE
from tpsbridge.rpc.messages import dose_options_from, protocol_from, require_label
from tpsbridge.server import registry, work
from tpsbridge.text.sources import MOST_BYTES
from tpsbridge.v1 import planning_pb2 as api
from tpsengine.errors import InputError

_LONGEST_REQUEST_ID = 200


def require_names(request: api.SubmitJobRequest) -> None:
    require_label(request.label)
    if len(request.request_id) > _LONGEST_REQUEST_ID:
        raise InputError(f"request_id is longer than {_LONGEST_REQUEST_ID} characters.")


def resolve(request: api.SubmitJobRequest, data: Path) -> None:
    """Check its task, and copy into it the registered files that it names."""
    if request.HasField("registration"):
        registry.tidy(request.registration, "registration", MOST_BYTES)
    if request.HasField("dose"):
        registry.tidy(request.dose.plan, "plan", MOST_BYTES)
        if not (request.dose.machine or request.dose.HasField("machine_file")):
            raise InputError('A dose task needs "machine" or "machine_file".')
        settle(*dose_options_from(request.dose))
        registry.resolve(request.dose, data)
    elif request.plan.HasField("protocol"):
        particle = protocol_from(request.plan.protocol).particle
        registry.resolve(request.plan, data)
        load_equipment(particle, *work.choices(request.plan))
    else:
        raise InputError('The request needs a task: "plan" with its "protocol", or "dose".')


def described(request: api.SubmitJobRequest) -> str:
    if request.HasField("dose"):
        return " ".join(filter(None, [request.dose.engine, "recalculation"]))
    protocol = protocol_from(request.plan.protocol)
    asked, fractions = protocol.prescription, request.plan.protocol.prescription.fractions
    words = f"{protocol.particle} {protocol.method.name}, {asked.roi} {asked.dose_gy:g} Gy"
    if (keys := protocol.previous) and keys.dose == ADD:
        return f"{words} {'on top of' if keys.prescribed == COURSE else 'with'} the previous dose"
    return f"{words} in {fractions} fractions" if fractions else words
