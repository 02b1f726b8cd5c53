"""Which of a case's RT Plans and RT Doses are the previous ones. Never pick among equals."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePosixPath

from tpsbridge.dicom.read.records import Record, Records
from tpsbridge.dicom.values import items, reading, text
from tpsbridge.protocol.previous import Previous
from tpsbridge.text.sentences import name_key
from tpsengine.errors import InputError

_MOST_LISTED = 12


def chosen(records: Records, keys: Previous) -> tuple[Record | None, list[Record]]:
    """The plan, if there is one, and the doses to sum, if any are wanted."""
    if records.fault:
        raise InputError(records.fault)
    with reading("A plan or dose of the case"):
        named = list(dict.fromkeys(_named(records.doses, name, "dose") for name in keys.doses))
        plan = _plan(records.plans, keys, named)
        if not keys.dose or named:
            return plan, named
        return plan, _doses(records.doses, plan if keys.plan else None)


def without_plan(records: Records, uid: str, keys: Previous) -> Records:
    """A plan that is recalculated must not be added to its own dose."""
    with reading("A plan or dose of the case"):
        others = tuple(one for one in records.doses if uid not in plans_of(one))
        named = [_named(records.doses, name, "dose") for name in keys.doses]
        is_named = keys.plan and _named(records.plans, keys.plan, "plan").uid == uid
    if is_named or not set(named) <= set(others) or (records.doses and not others):
        raise InputError(
            'With "previous.dose: add", the plan would be added to its own dose. Give the dose of '
            'the course before it, or use "compare".'
        )
    plans = tuple(one for one in records.plans if one.uid != uid)
    return replace(records, plans=plans, doses=others)


def label_of(plan: Record) -> str:
    return text(plan.header, "RTPlanLabel")


def plans_of(dose: Record) -> frozenset[str]:
    """Their UIDs."""
    plans = items(dose.header, "ReferencedRTPlanSequence")
    return frozenset(text(one, "ReferencedSOPInstanceUID") for one in plans) - {""}


def _plan(plans: Sequence[Record], keys: Previous, doses: Sequence[Record]) -> Record | None:
    if keys.plan:
        return _named(plans, keys.plan, "plan")
    if doses and (len(plans) > 1 or not keys.needs_plan):
        own = [one for one in plans if any(one.uid in plans_of(dose) for dose in doses)]
        if len(own) == 1 or not keys.needs_plan:
            return own[0] if len(own) == 1 else None
    if len(plans) > 1:
        raise InputError(
            f"The case has several RT Plans: {_listed(plans)}. Pick one by its label, UID or file "
            'name with "previous.plan".'
        )
    if not plans and keys.needs_plan:
        raise InputError('The case has no RT Plan, which "previous" asks for. Export it too.')
    return plans[0] if plans else None


def _doses(doses: Sequence[Record], picked: Record | None) -> list[Record]:
    """One whole dose, or else the parts of one plan's."""
    own = [one for one in doses if not picked or plans_of(one) == {picked.uid}]
    if not own and doses:
        raise InputError(
            f"No RT Dose of the case is that of the plan {_listed([picked] if picked else [])} "
            f'alone. If one is, name it under "previous.doses": {_listed(doses)}.'
        )
    if not own:
        raise InputError('The case has no RT Dose, which "previous.dose" asks for. Export it too.')
    kinds = [text(one.header, "DoseSummationType") for one in own]
    whole = [one for one, kind in zip(own, kinds, strict=True) if kind != "BEAM"]
    is_one_plan = len({plans_of(one) for one in own}) == 1 and bool(plans_of(own[0]))
    if len(own) == 1 or (is_one_plan and len(whole) <= 1):
        return whole or own
    raise InputError(
        f"The case has several RT Doses: {_listed(own)}. Name the one that is meant, or those to "
        'sum, by UID or file name under "previous.doses".'
    )


def _named(records: Sequence[Record], name: str, what: str) -> Record:
    path = name.replace("\\", "/")
    found = [one for one in records if name == one.uid or path == one.source.name] or [
        one
        for one in records
        if name_key(name) in map(name_key, (label_of(one), PurePosixPath(one.source.name).name))
    ]
    if len(found) > 1:
        raise InputError(f'Several {what}s go by "{name}": {_listed(found)}. Give its UID.')
    if not found:
        raise InputError(f'The case has no {what} "{name}". It has: {_listed(records) or "none"}.')
    return found[0]


def _listed(records: Sequence[Record]) -> str:
    names = [
        f'"{label_of(one) or one.source.name}" ('
        + ", ".join(filter(None, [text(one.header, "DoseSummationType"), one.uid]))
        + ")"
        for one in records[:_MOST_LISTED]
    ]
    more = len(records) - len(names)
    return ", ".join(names) + (f" and {more} more" if more else "")
