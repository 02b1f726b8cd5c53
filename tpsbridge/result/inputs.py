"""A plan or a dose as a caller may hold it: as a file, a `Result` or a pydicom dataset."""

import copy
import os
from collections.abc import Sequence
from io import BytesIO
from typing import TYPE_CHECKING, Any, TypeAlias

from tpsbridge.arguments import Path
from tpsbridge.result.folder import DOSE, PLAN
from tpsbridge.result.model import Result
from tpsbridge.text.sentences import listed
from tpsbridge.text.sources import MOST_BYTES, Source, read_source
from tpsengine.errors import InputError, TooLargeError
from tpsengine.notes import Caution

if TYPE_CHECKING:
    from pydicom.dataset import Dataset

Given: TypeAlias = "Path | Result | Dataset"
_IN_A_RESULT = {"plan": PLAN, "dose": DOSE}


def source_of(given: Given, what: str, most_bytes: int = MOST_BYTES) -> Source:
    """`what` is "plan" or "dose", or anything else for what no result holds."""
    if isinstance(given, str | os.PathLike):
        return read_source(given, what, most_bytes)
    if isinstance(given, Result) and what in _IN_A_RESULT:
        source = Source(_IN_A_RESULT[what], given.files[_IN_A_RESULT[what]])
    else:
        source = Source("dataset", _encoded(given, what))
    if len(source.data) > most_bytes:
        raise TooLargeError(f"The {what} is larger than {most_bytes // 10**6} MB.")
    return source


def each_dose(doses: "Given | Sequence[Given]") -> list[Given]:
    # A dataset can be iterated too, and gives its elements.
    if isinstance(doses, str | os.PathLike | Result) or hasattr(doses, "save_as"):
        return [doses]  # type: ignore[list-item]
    if not hasattr(doses, "__iter__"):
        raise _wrong_type(doses, "dose")
    if not (found := list(doses)):
        raise InputError("Give at least one dose.")
    return found


def about_changes(earlier: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Between two summaries. A plan file does not hold these, so a result lends none of them."""
    calibrations = {one["ct_calibration"]["sha256"] for one in (earlier, now)}
    then, since = (one["dose"].get("biology") or one["dose"]["rbe"] for one in (earlier, now))
    rbe = f"the RBE model {then['model']}" if isinstance(then, dict) else f"an RBE of {then:g}"
    differs = {
        rbe: then != since,
        "another CT calibration": len(calibrations) > 1,
        "other overrides": earlier["overrides"] != now["overrides"],
    }
    return listed(
        (what for what, changed in differs.items() if changed),
        Caution(
            "The given result was made with {}. Pass rbe, ct_calibration or protocol to match."
        ),
    )


def _encoded(given: object, what: str) -> bytes:
    from pydicom import Dataset, dcmwrite

    if not isinstance(given, Dataset):
        raise _wrong_type(given, what)
    stream, has_syntax = BytesIO(), "TransferSyntaxUID" in getattr(given, "file_meta", ())
    try:
        implicit = None if has_syntax else True
        dcmwrite(stream, copy.deepcopy(given), implicit_vr=implicit, enforce_file_format=True)
    except (AttributeError, OSError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"The {what}'s dataset cannot be encoded as DICOM: {cause}") from None
    return stream.getvalue()


def _wrong_type(given: object, what: str) -> TypeError:
    kinds = "a path, a Result" if what in _IN_A_RESULT else "a path, a Case"
    kinds = "a path" if what == "registration" else kinds
    return TypeError(
        f"The {what} should be {kinds} or a pydicom dataset, not {type(given).__name__}."
    )
