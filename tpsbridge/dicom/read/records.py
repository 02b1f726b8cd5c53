"""The RT Plans and RT Doses of a case, kept as files until a protocol asks for them."""

from dataclasses import dataclass

from pydicom.dataset import Dataset

from tpsbridge.dicom.read.contents import RECORD_CLASSES, Contents, Instance
from tpsbridge.dicom.values import reading
from tpsbridge.text.sources import Source
from tpsengine.errors import InputError

_MOST_BYTES = 2 * 10**9


@dataclass(frozen=True, eq=False)
class Record:
    source: Source  # named as within the case
    header: Dataset
    uid: str


@dataclass(frozen=True)
class Records:
    plans: tuple[Record, ...] = ()
    doses: tuple[Record, ...] = ()
    fault: str = ""  # why they cannot be used. That stops only a plan which needs them.


def records_of(contents: Contents) -> Records:
    """While the files are open."""
    try:
        contents.require_whole(*RECORD_CLASSES.values())
        if sum(one.file.size for one in (*contents.plans, *contents.doses)) > _MOST_BYTES:
            raise InputError(
                f"The case's plans and doses have more than {_MOST_BYTES // 10**6:,} MB. Export "
                "only the plan that is meant, with its dose."
            )
        return Records(tuple(map(_record, contents.plans)), tuple(map(_record, contents.doses)))
    except InputError as error:
        return Records(fault=str(error))


def joined(first: Records, second: Records) -> Records:
    """A file that both have counts once."""
    plans, doses = first.plans + second.plans, first.doses + second.doses
    return Records(_distinct(plans), _distinct(doses), first.fault or second.fault)


def _distinct(records: tuple[Record, ...]) -> tuple[Record, ...]:
    found: dict[tuple[str, bytes], Record] = {}
    for one in records:
        found.setdefault((one.uid, one.source.data), one)
    return tuple(found.values())


def _record(instance: Instance) -> Record:
    with reading(f'The file "{instance.file.name}"'), instance.file.open() as stream:
        return Record(Source(instance.file.name, stream.read()), instance.header, instance.uid)
