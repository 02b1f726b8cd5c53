"""The node as a storage SCU."""

import ssl
from pathlib import Path

from pydicom import dcmread, uid
from pynetdicom import AE

from tpsbridge.dicom.values import reading
from tpsbridge.node.config import Host
from tpsbridge.planning.result import DOSE, PLAN, STRUCTURES
from tpsbridge.service.addresses import split_address
from tpsengine.errors import InputError

_PATIENCE_S = 60


def send_result(folder: Path, calling: str, host: Host, tls: ssl.SSLContext | None) -> str | None:
    """Store each object after the one that it refers to, as hosts need. Gives any fault."""
    try:
        with reading("The result"):
            names = [STRUCTURES] * (folder / STRUCTURES).exists() + [PLAN, DOSE]
            datasets = {name: dcmread(folder / name) for name in names}
            classes = [dataset.SOPClassUID for dataset in datasets.values()]
    except InputError:
        return "its files are gone from the data folder, or damaged"
    entity = AE(calling)
    entity.connection_timeout = entity.acse_timeout = 10
    entity.dimse_timeout = entity.network_timeout = _PATIENCE_S
    for sop_class in classes:
        # A context for each syntax, so that a host that takes both gets the one that we wrote.
        for syntax in (uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian):
            entity.add_requested_context(sop_class, syntax)
    address, port = split_address(host.send_to)
    address = address.strip("[]")
    try:
        association = entity.associate(
            address,
            port,
            ae_title=host.send_to_ae_title or host.ae_title,
            tls_args=(tls, address) if tls else None,
        )
    except OSError as error:
        return f"it cannot be reached ({error.strerror})"
    if not association.is_established:
        if association.is_rejected:
            return "it rejected our AE title, or its own is another"
        return "it cannot be reached, or takes neither RT Ion Plan nor RT Dose"
    try:
        for name, dataset in datasets.items():
            if not any(
                c.abstract_syntax == dataset.SOPClassUID for c in association.accepted_contexts
            ):
                return f"it does not take {dataset.SOPClassUID.name}"
            status = (
                association.send_c_store(dataset).get("Status")
                if association.is_established
                else None
            )
            if status is None:
                return f"it did not answer to {name}"
            if status and status >> 12 != 0xB:  # Bxxx is stored, with a warning
                return f"it refused {name} with status {status:04X}"
    finally:
        association.release()
    return None
