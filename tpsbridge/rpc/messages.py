"""What the server and the client share: the protocol as a message, and errors as status codes."""

from collections.abc import Mapping, Sequence
from unicodedata import category

import grpc
from google.protobuf import json_format
from google.protobuf.message import Message
from google.protobuf.unknown_fields import UnknownFieldSet

from tpsbridge.arguments import require_type
from tpsbridge.protocol.dose_options import DoseOptions
from tpsbridge.protocol.schema import Protocol
from tpsbridge.result.inputs import Given, each_dose, source_of
from tpsbridge.text.sources import MOST_BYTES, Source, is_path
from tpsbridge.v1 import planning_pb2 as api
from tpsengine.errors import InputError, TooLargeError

CHUNK_BYTES = 2**20
LONGEST_LABEL = 200
DOMAIN, BAD_INPUT, BUSY = "tpsbridge", "BAD_INPUT", "BUSY"  # in ErrorInfo
MOST_DOSE_BYTES = 200 * 10**6
# The narrower error comes first.
INPUT_CODES: dict[type[InputError], grpc.StatusCode] = {
    TooLargeError: grpc.StatusCode.RESOURCE_EXHAUSTED,
    InputError: grpc.StatusCode.INVALID_ARGUMENT,
}


def protocol_message(protocol: Protocol, *, equipment: bool = True) -> api.Protocol:
    """With no `equipment` it leaves out the names that may be paths here."""
    left_out = None if equipment else {"machine", "ct_calibration"}
    keys = protocol.model_dump(mode="json", exclude=left_out, exclude_none=True, exclude_unset=True)
    return json_format.ParseDict(keys, api.Protocol())


def plan_task(protocol: Protocol) -> api.PlanTask:
    """With the files that the protocol names."""
    require_type(protocol, Protocol, "Protocol.read(path)")
    task = api.PlanTask(protocol=protocol_message(protocol))
    attach_files(task, task.protocol)
    return task


def attach_files(task: api.PlanTask | api.DoseTask, names: api.Protocol | api.DoseTask) -> None:
    """Send a machine or calibration that is a file here, in place of its path."""
    for key in ("machine", "ct_calibration"):
        if is_path(name := getattr(names, key)):
            getattr(task, f"{key}_file").CopyFrom(file_message(name, key))
            names.ClearField(key)


def file_message(given: Given, what: str, most_bytes: int = MOST_BYTES) -> api.File:
    return _file(source_of(given, what, most_bytes))


def _file(source: Source) -> api.File:
    return api.File(name=source.name.encode(errors="replace").decode(), data=source.data)


def require_label(label: str) -> None:
    require_type(label, str, '"a line of text"')
    if len(label) > LONGEST_LABEL or any(category(one) in ("Cc", "Cs") for one in label):
        raise InputError(f"A label is one line of text, of at most {LONGEST_LABEL} characters.")


def require_known(message: Message, where: str = "The request") -> None:
    """Refuse a field that only a later release knows, at any depth: it may change the dose."""
    if len(unknown := UnknownFieldSet(message)):
        raise InputError(
            f"{where} has a key that this server does not know: field {unknown[0].field_number} "
            f"of {message.DESCRIPTOR.name}. Upgrade the server."
        )
    for field, value in message.ListFields():
        if field.message_type:
            parts = value.values() if isinstance(value, Mapping) else value
            for part in [value] if isinstance(value, Message) else parts:
                if isinstance(part, Message):
                    require_known(part, where)


def dose_messages(doses: "Given | Sequence[Given]") -> list[api.File]:
    return dose_files([source_of(one, "dose", MOST_DOSE_BYTES) for one in each_dose(doses)])


def dose_files(sources: Sequence[Source]) -> list[api.File]:
    if sum(len(one.data) for one in sources) > MOST_DOSE_BYTES:
        raise TooLargeError(f"The doses together are larger than {MOST_DOSE_BYTES // 10**6} MB.")
    return list(map(_file, sources))


def protocol_from(message: api.Protocol) -> Protocol:
    """Raises `InputError`, also for a field that only a later release knows."""
    require_known(message, "The protocol")
    return Protocol(**json_format.MessageToDict(message, preserving_proto_field_name=True))


def dose_options_from(task: api.DoseTask) -> tuple[DoseOptions, Protocol | None]:
    given = {field.name: value for field, value in task.ListFields()}
    options = DoseOptions(**{key: given.get(key) for key in vars(DoseOptions())})
    return options, protocol_from(task.protocol) if task.HasField("protocol") else None
