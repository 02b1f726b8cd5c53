"""Getting values out of datasets that may be damaged."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import numpy as np
from pydicom.datadict import dictionary_VR
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset
from pydicom.multival import MultiValue
from pydicom.uid import ExplicitVRBigEndian, ExplicitVRLittleEndian, ImplicitVRLittleEndian

from tpsbridge.dicom.parser import MOST_PIXELS, Allowance, parse
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError

# pydicom warns with the offending value, which may be a name or a birth date.
warnings.filterwarnings("ignore", module="pydicom")
_UNDEFINED_LENGTH = 0xFFFFFFFF


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Report whatever a damaged file makes pydicom raise, without quoting the file's values."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{what} is damaged or cut short ({type(error).__name__}). Export it again."
        ) from error


def read_dataset(
    stream: IO[bytes],
    *,
    pixels: bool,
    allowance: Allowance | None = None,
    most_pixels: int = MOST_PIXELS,
) -> Dataset:
    """A dataset, with or without the preamble and file meta information."""
    dataset = parse(stream, pixels=pixels, allowance=allowance, most_pixels=most_pixels)
    last = dataset.get_item(next(reversed(dataset.keys()))) if len(dataset) else None  # type: ignore[call-overload]
    if (
        isinstance(last, RawDataElement)
        and len(last.value or b"") < last.length < _UNDEFINED_LENGTH
    ):
        raise EOFError
    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit, little = dataset.original_encoding
        explicit = ExplicitVRLittleEndian if little else ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian if implicit else explicit
    return dataset


def text(dataset: Dataset, keyword: str) -> str:
    """Empty if it is absent. UTF-8 and Latin-1 are read even if declared as each other."""
    raw = dataset.get_item(keyword) if keyword in dataset else None
    value = dataset.get(keyword)
    if isinstance(value, MultiValue):
        value = "\\".join(map(str, value))
    found = "" if value is None else str(value)
    if not found.isascii():
        if "\ufffd" in found and isinstance(raw, RawDataElement) and raw.value:
            dataset[keyword].value = found = raw.value.decode("cp1252", errors="replace")
        with suppress(UnicodeError):
            found = found.encode("latin-1").decode()
    return found.strip().strip("\0")


def items(dataset: Dataset, keyword: str) -> list[Dataset]:
    return list(dataset.get(keyword) or ())


def has(dataset: Dataset, keyword: str) -> bool:
    """Whether the attribute is there with a value."""
    return keyword in dataset and not dataset[keyword].is_empty


def numbers(dataset: Dataset, keyword: str, where: str, count: int | None = None) -> FloatArray:
    """A numeric attribute as an array.

    Raw bytes are decoded here. That is many times faster for contours, and it is needed for
    values past 64 kB, which explicit VR can only store as UN.
    """
    element = dataset.get_item(keyword) if keyword in dataset else None
    value: Any = None if element is None else element.value
    if value is None or (isinstance(value, bytes | str) and not value):
        raise InputError(f"{where} has no {keyword}.")
    if isinstance(value, bytes) and dictionary_VR(keyword) in ("DS", "IS"):
        value = value.rstrip(b"\0 ").split(b"\\")
    elif isinstance(value, bytes) and element is not None and element.VR == "UN":
        value = np.frombuffer(value, "<f4")
    else:
        value = dataset[keyword].value
    try:
        array = np.atleast_1d(np.array(value, np.float64))
    except (ValueError, TypeError):
        raise InputError(f"{where} has a {keyword} that is not a number.") from None
    if not np.isfinite(array).all() or count not in (None, len(array)):
        raise InputError(f"{where} has a {keyword} that is not {count or 'all'} finite numbers.")
    return array


def number(dataset: Dataset, keyword: str, where: str) -> float:
    return float(numbers(dataset, keyword, where, 1)[0])


def optional_number(dataset: Dataset, keyword: str) -> float | None:
    """None if it is absent or no number."""
    try:
        return number(dataset, keyword, "")
    except InputError:
        return None
