"""What a case holds, from the files' headers."""

from collections import Counter
from dataclasses import dataclass, field

from pydicom import uid as uids
from pydicom.dataset import Dataset

from tpsbridge.dicom.files import File, Listing
from tpsbridge.dicom.parser import Allowance
from tpsbridge.dicom.values import read_dataset, reading, text
from tpsengine.errors import InputError, TooLargeError

CT_CLASSES = (
    uids.CTImageStorage,
    uids.EnhancedCTImageStorage,
    uids.LegacyConvertedEnhancedCTImageStorage,
)
STRUCTURE_CLASSES = (
    uids.RTStructureSetStorage,
    uids.SegmentationStorage,
    uids.UID("1.2.840.10008.5.1.4.1.1.66.7"),  # label map
)
RECORD_CLASSES = {
    uids.RTPlanStorage: "RTPLAN",
    uids.RTIonPlanStorage: "RTPLAN",
    uids.RTDoseStorage: "RTDOSE",
}
_MODALITIES = dict.fromkeys(CT_CLASSES, "CT") | dict(
    zip(STRUCTURE_CLASSES, ("RTSTRUCT", "SEG", "SEG"), strict=True)
)


@dataclass(frozen=True, eq=False)
class Instance:
    file: File
    header: Dataset
    uid: str
    pixels_at: int  # where the header ends in the file


@dataclass(frozen=True)
class Contents:
    ct_series: dict[str, list[Instance]] = field(default_factory=dict)  # by series UID
    structure_sets: list[Instance] = field(default_factory=list)
    segmentations: list[Instance] = field(default_factory=list)
    plans: list[Instance] = field(default_factory=list)
    doses: list[Instance] = field(default_factory=list)
    other_objects: Counter[str] = field(default_factory=Counter)  # by modality
    unreadable: dict[str, str] = field(default_factory=dict)  # what each was, if that shows

    def require_whole(self, *modalities: str) -> None:
        for name, modality in self.unreadable.items():
            if modality in modalities:
                raise InputError(
                    f'The {modality} file "{name}" is damaged or cut short. Export it again, or '
                    "remove it if it is not needed."
                )


def scan(listing: Listing) -> Contents:
    """Sort the files by kind. A second copy of a file is ignored."""
    contents = Contents(unreadable=dict.fromkeys(listing.closed_zips, ""))
    lists = {
        "RTSTRUCT": contents.structure_sets,
        "SEG": contents.segmentations,
        "RTPLAN": contents.plans,
        "RTDOSE": contents.doses,
    }
    seen: dict[str, list[File]] = {}
    allowance = Allowance()
    for file in listing.dicom:
        try:
            with reading(file.name), file.open() as stream:
                header = read_dataset(stream, pixels=False, allowance=allowance)
                pixels_at = stream.tell()
                if "DirectoryRecordSequence" in header:
                    continue
                modality, uid = _modality(header), text(header, "SOPInstanceUID")
                series = text(header, "SeriesInstanceUID")
                text(header, "FrameOfReferenceUID")
        except TooLargeError:
            raise
        except InputError:
            modality = uid = series = ""
        if not (modality and (uid or modality == "RTDOSE") and (series or modality != "CT")):
            contents.unreadable[file.name] = _announced(file)
        elif not any(_same_bytes(file, other) for other in seen.setdefault(uid, [])):
            seen[uid].append(file)
            instance = Instance(file, header, uid, pixels_at)
            if modality == "CT":
                contents.ct_series.setdefault(series, []).append(instance)
            elif modality in lists:
                lists[modality].append(instance)
            else:
                contents.other_objects[modality] += 1
    return contents


def _modality(header: Dataset) -> str:
    """Scanners also label their scouts, screenshots and dose reports CT."""
    sop_class, modality = uids.UID(text(header, "SOPClassUID")), text(header, "Modality").upper()
    modality = _MODALITIES.get(sop_class, modality)
    if modality == "CT" and "LOCALIZER" in text(header, "ImageType"):
        return "CT scout"
    if modality in ("CT", "SEG") and sop_class.keyword and sop_class not in _MODALITIES:
        return sop_class.name.removesuffix(" Storage")
    return modality


def _announced(file: File) -> str:
    """A damaged file's kind, by the first SOP class that it names."""
    with reading(f'The file "{file.name}"'), file.open() as stream:
        head = stream.read(1024)
    root = b"1.2.840.10008.5.1.4.1.1."
    rest = head.partition(root)[2]
    named = root + rest[: len(rest) - len(rest.lstrip(b"0123456789."))]
    return (_MODALITIES | RECORD_CLASSES).get(uids.UID(named.decode()), "")


def _same_bytes(a: File, b: File) -> bool:
    return a.size == b.size and a.sha256() == b.sha256()
