"""Matching the range shifter, ripple filter and magnets of a plan's beam with the machine's."""

import re
from collections.abc import Iterator

from pydicom.dataset import Dataset

from tpsbridge.dicom.read.accessories import not_modelled
from tpsbridge.dicom.values import has, items, number, optional_number, text
from tpsengine.errors import InputError
from tpsengine.machines.ions.model import Machine, RangeShifter
from tpsengine.notes import Caution
from tpsengine.plans.aim import ShifterSetting


def match_ripple_filter(beam: Dataset, machine: Machine, where: str) -> list[str]:
    listed, ours = items(beam, "RangeModulatorSequence"), machine.ripple_filter
    points = items(beam, "IonControlPointSequence")
    settings = [len(items(point, "RangeModulatorSettingsSequence")) for point in points]
    count = max(len(listed), optional_number(beam, "NumberOfRangeModulators") or 0, *settings)
    if not count and not ours:
        return []
    if count and (count > 1 or [text(one, "RangeModulatorType") for one in listed] != ["FIXED"]):
        raise InputError(f"{where} has a range modulator that is not one ripple filter (FIXED).")
    if not (count and ours):
        raise InputError(
            f'{where} has {"a" if count else "no"} ripple filter, unlike machine "{machine.name}". '
            "Use the machine that the plan was made for."
        )
    name = text(listed[0], "RangeModulatorID")
    note = f'The plan has ripple filter "{name}", and was computed with "{ours.id}".'
    return [Caution(note)] if name != ours.id else []


def about_spreading_devices(beam: Dataset, points: list[Dataset], where: str) -> Iterator[str]:
    """Refuses any that is matter in the beam."""
    kinds = {
        optional_number(one, "LateralSpreadingDeviceNumber"): text(
            one, "LateralSpreadingDeviceType"
        )
        for one in items(beam, "LateralSpreadingDeviceSequence")
    }
    settings = [
        (optional_number(one, "ReferencedLateralSpreadingDeviceNumber"), one)
        for point in points
        for one in items(point, "LateralSpreadingDeviceSettingsSequence")
    ]
    for device in {*kinds, *(key for key, _ in settings)}:
        own = [one for key, one in settings if key == device]
        active = [one for one in own if not _is_out(text(one, "LateralSpreadingDeviceSetting"))]
        keyword = "LateralSpreadingDeviceWaterEquivalentThickness"
        thick = any(optional_number(one, keyword) for one in active)
        if thick or (kinds.get(device) == "SCATTERER" and (active or not own)):
            raise not_modelled(where, "a scatterer")
    count = optional_number(beam, "NumberOfLateralSpreadingDevices") or 0
    if count > len(kinds) or not set(kinds.values()) <= {"MAGNET", "SCATTERER"}:
        yield Caution(f"{where} has lateral spreading devices of no known type, taken as magnets.")


def carry_shifters(settings: dict[str, Dataset], point: Dataset) -> None:
    """A setting that is repeated keeps its thickness and distance."""
    for one in items(point, "RangeShifterSettingsSequence"):
        key = text(one, "ReferencedRangeShifterNumber")
        before = settings.get(key, Dataset())
        if text(before, "RangeShifterSetting") != text(one, "RangeShifterSetting"):
            before = Dataset()
        settings[key] = Dataset({e.tag: e for e in (*before, *one) if not e.is_empty})


def _is_out(setting: str) -> bool:
    return bool(re.fullmatch(r"OUT|OFF|[0.]+", setting.upper()))


def read_shifter(
    beam: Dataset,
    settings: dict[str, Dataset],
    state: Dataset,
    machine: Machine,
    here: str,
    notes: list[str],
) -> ShifterSetting | None:
    declared = {
        text(d, "RangeShifterNumber"): text(d, "RangeShifterID")
        for d in items(beam, "RangeShifterSequence")
    }
    count = optional_number(beam, "NumberOfRangeShifters") or 0
    if declared.keys() != settings.keys() or count > len(declared):
        raise InputError(f"{here} does not say which of its range shifters are in the beam.")
    words = {key: text(one, "RangeShifterSetting").upper() for key, one in settings.items()}
    active = [key for key, word in words.items() if not _is_out(word)]
    if not active:
        return None
    if len(active) > 1:
        raise InputError(f"{here} has several range shifters in the beam, which is not supported.")
    name, setting = declared[active[0]], settings[active[0]]
    keyword = "RangeShifterWaterEquivalentThickness"
    stated = number(setting, keyword, here) if has(setting, keyword) else None
    if stated is None and words[active[0]] not in (
        "IN",
        "1",
        machine.devices.shifter_setting.upper(),
    ):
        raise InputError(
            f'{here} sets range shifter "{name}" to "{words[active[0]]}" and gives no thickness. '
            "If that means all of it, make it the machine's devices.shifter_setting."
        )
    shifter = next((one for one in machine.range_shifters if one.id == name), None)
    if shifter is None:
        if stated is None or stated <= 0:
            raise InputError(
                f'{here} uses range shifter "{name}" and gives no thickness for it. '
                f'Add it to the range shifters of machine "{machine.name}".'
            )
        shifter = RangeShifter(name, stated)
        notes.append(
            Caution(
                f'The machine has no range shifter "{name}". It was taken as PMMA of the '
                f"plan's {stated:g} mm water-equivalent thickness."
            )
        )
    elif stated is not None and abs(stated - shifter.wet_mm) > 1.0:
        raise InputError(
            f'Range shifter "{name}" is {stated:g} mm of water in the plan and '
            f'{shifter.wet_mm:g} mm on machine "{machine.name}". Correct the machine file, or use '
            "the plan's machine."
        )
    if has(setting, "IsocenterToRangeShifterDistance"):
        return ShifterSetting(shifter, number(setting, "IsocenterToRangeShifterDistance", here))
    notes.append(
        "The plan gives no distance for its range shifter, so the snout position was used."
    )
    return ShifterSetting(shifter, number(state, "SnoutPosition", here))
