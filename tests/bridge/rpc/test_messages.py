import typing

import pytest

from tests.support import KEYS
from tpsbridge import InputError, Protocol
from tpsbridge.rpc.messages import protocol_from, protocol_message
from tpsbridge.text.documents import Section
from tpsbridge.v1 import planning_pb2 as api


def sections(annotation):
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return [annotation]
    return [found for part in typing.get_args(annotation) for found in sections(part)]


def schema_keys(models):
    fields = [pair for model in models for pair in model.model_fields.items()]
    return {name: schema_keys(sections(field.annotation)) for name, field in fields}


def message_keys(descriptor):
    return (
        {field.name: message_keys(field.message_type) for field in descriptor.fields}
        if descriptor
        else {}
    )


def test_the_message_has_the_keys_of_the_file():
    assert message_keys(api.Protocol.DESCRIPTOR) == schema_keys([Protocol])


def test_a_protocol_survives_the_wire_with_its_zeros():
    objective = {
        "roi": "A",
        "type": "max_dvh",
        "dose_gy": 0,
        "volume_percent": 0,
        "ring_mm": [0, 0.1],
    }
    beams = [{"gantry": 0, "isocenter_mm": [0, 0, 1 / 3]}]
    protocol = Protocol(
        **KEYS | {"objectives": [objective], "beams": beams, "spots": {"margin_mm": 0}}
    )
    assert (
        protocol_from(api.Protocol.FromString(protocol_message(protocol).SerializeToString()))
        == protocol
    )


def test_a_field_from_a_later_release_is_not_ignored():
    message = protocol_message(Protocol(**KEYS))
    message.beams[0].MergeFromString(b"\xf8\x07\x01")
    with pytest.raises(InputError, match="key that this server does not know"):
        protocol_from(message)
