"""Whether an ROI is a target or an organ, by its type and name."""

import re
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:  # a client prints comparisons, and has no pydicom
    from tpsbridge.dicom.read.structures import Roi

TARGET_KINDS = ("PTV", "CTV", "GTV", "ITV", "TREATED_VOLUME")
_ORGAN_KINDS = ("ORGAN", "OAR", "AVOIDANCE", "EXTERNAL")
_TARGET_NAME = re.compile(r"[pcgi]tv|target|tumou?r|lesion|boost|node|^ln[\W_]", re.IGNORECASE)
_ORGAN_NAME = re.compile(
    r"brain|stem|cord|spinal|parotid|optic|chiasm|lens|eye|cochlea|mandible|larynx|o?esophagus"
    r"|heart|lung|liver|kidney|stomach|bowel|rectum|bladder|femur|femoral",
    re.IGNORECASE,
)
_HELPER_NAME = re.compile(r"ring|shell|wall|avoid|overlap", re.IGNORECASE)


class Label(NamedTuple):
    name: str
    kind: str


def is_organ(roi: "Roi | Label") -> bool:
    """Some systems type every ROI as an organ, so a target's name outranks that."""
    if roi.kind in TARGET_KINDS or _TARGET_NAME.search(roi.name):
        return False
    return roi.kind in _ORGAN_KINDS or bool(_ORGAN_NAME.search(roi.name))


def is_target(roi: "Roi | Label") -> bool:
    return roi.kind in TARGET_KINDS or roi.name.upper().startswith(TARGET_KINDS)


def is_ptv(roi: "Roi | Label") -> bool:
    """And no ring or the like that was made from one."""
    is_named = roi.kind == "PTV" or roi.name.upper().startswith("PTV")
    return is_named and not _HELPER_NAME.search(roi.name)
