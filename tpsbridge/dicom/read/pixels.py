"""An image's stored values, in any of the usual transfer syntaxes."""

import struct
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pydicom import encaps, uid
from pydicom.dataset import Dataset
from pydicom.pixels.utils import iter_pixels

from tpsbridge.dicom.read.contents import Instance
from tpsbridge.dicom.values import has, read_dataset, text
from tpsengine.arrays import IntArray
from tpsengine.errors import InputError

_CODECS = {
    "jpeg8": (uid.JPEGLosslessSV1, uid.JPEGLossless, uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit),
    "jpegls": uid.JPEGLSTransferSyntaxes,
    "jpeg2k": (
        uid.JPEG2000Lossless,
        uid.JPEG2000,
        uid.HTJ2KLossless,
        uid.HTJ2KLosslessRPCL,
        uid.HTJ2K,
    ),
}
_PLAIN = (
    uid.ExplicitVRLittleEndian,
    uid.ImplicitVRLittleEndian,
    uid.ExplicitVRBigEndian,
    uid.DeflatedExplicitVRLittleEndian,
    uid.RLELossless,
)
SYNTAXES = [*_PLAIN, *(syntax for group in _CODECS.values() for syntax in group)]
_LOSSY = (
    uid.JPEGBaseline8Bit,
    uid.JPEGExtended12Bit,
    uid.JPEGLSNearLossless,
    uid.JPEG2000,
    uid.HTJ2K,
)
_FRAME_MARKERS = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}
LOSSLESS_SYNTAXES = [syntax for syntax in SYNTAXES if syntax not in _LOSSY]


def is_lossy(dataset: Dataset) -> bool:
    stated = text(dataset, "LossyImageCompression")
    return stated == "01" or (not stated and dataset.file_meta.TransferSyntaxUID in _LOSSY)


def file_frames(instance: Instance, count: int, where: str) -> Iterator[IntArray]:
    """As `stored_frames`. The usual file, of plain 16-bit pixels, is not parsed a second time."""
    header = instance.header
    syntax = header.file_meta.TransferSyntaxUID
    with instance.file.open() as stream:
        if syntax in _PLAIN[:2] and (header.BitsAllocated, header.get("SamplesPerPixel")) == (
            16,
            1,
        ):
            size, spare = 2 * header.Rows * header.Columns, 16 - header.BitsStored
            form = b"" if syntax.is_implicit_VR else b"OW\0\0"
            start = b"\xe0\x7f\x10\0" + form + (count * size).to_bytes(8, "little")[:4]
            stream.seek(instance.pixels_at)
            if stream.read(len(start)) == start and 0 <= spare < 9:
                kind = {0: "<u2", 1: "<i2"}[header.PixelRepresentation]
                for _ in range(count):
                    frame = np.frombuffer(stream.read(size), kind).reshape(
                        header.Rows, header.Columns
                    )
                    yield (frame << spare) >> spare if spare else frame
                return
            stream.seek(0)
        dataset = read_dataset(stream, pixels=True)
    yield from stored_frames(dataset, count, where)


def stored_frames(dataset: Dataset, count: int, where: str) -> Iterator[IntArray]:
    """Call it within `reading`, since damaged data raises whatever its decoder likes."""
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax not in SYNTAXES:
        name = syntax.name if syntax.keyword else "an unknown transfer syntax"
        raise InputError(f"{where} is stored as {name}, which is not read. Export it uncompressed.")
    if not has(dataset, "PixelData"):
        raise InputError(f"{where} is cut short: it has no pixels. Export it again.")
    shape = dataset.Rows, dataset.Columns
    frames: Iterator[Any]
    if syntax not in _PLAIN:
        frames = _decoded(dataset, count, next(k for k, v in _CODECS.items() if syntax in v))
    elif dataset.BitsAllocated == 1 and not syntax.is_compressed:
        frames = (_bits(dataset.PixelData, n, shape) for n in range(count))
    else:
        size = count * shape[0] * shape[1] * dataset.BitsAllocated // 8
        if not syntax.is_compressed and len(dataset.PixelData) > size + min(shape):
            raise InputError(f"{where} has more pixels than its Rows and Columns say.")
        frames = iter_pixels(dataset, allow_excess_frames=False)
    for _, frame in zip(range(count), frames, strict=True):
        if frame.shape != shape:
            raise InputError(f"{where} is not a grey image of its stated Rows and Columns.")
        yield frame


def _bits(data: bytes, index: int, shape: tuple[int, int]) -> IntArray:
    """Frames of one bit a pixel follow each other with no padding."""
    size = shape[0] * shape[1]
    start, skipped = divmod(index * size, 8)
    packed = np.frombuffer(data, np.uint8)[start : start + size // 8 + 2]
    return np.unpackbits(packed, bitorder="little")[skipped : skipped + size].reshape(shape)


def _decoded(dataset: Dataset, count: int, codec: str) -> Iterator[IntArray]:
    import imagecodecs

    decode: Callable[[bytes], IntArray] = getattr(imagecodecs, f"{codec}_decode")
    spare = 32 - dataset.BitsStored
    kind = np.int32 if dataset.PixelRepresentation else np.uint32
    for data in encaps.generate_frames(dataset.PixelData, number_of_frames=count):
        if b"\xff\xd9" not in data[-8:]:  # the decoders would fill in what is missing
            raise EOFError
        if _coded_size(data, codec) > dataset.Rows * dataset.Columns:
            raise ValueError("the decoder would take the memory for a larger image")
        # A stream need not know of the sign, so it is taken from the header.
        yield (decode(data).astype(kind) << spare) >> spare


def _coded_size(data: bytes, codec: str) -> int:
    """The samples that a frame's own header states: SIZ in JPEG 2000, or else SOF."""
    if codec == "jpeg2k":
        place = data.index(b"\xff\x4f\xff\x51") + 8
        right, bottom, left, top, components = struct.unpack_from(">4L16xH", data, place)
        return int((right - left) * (bottom - top) * components)
    place = data.index(b"\xff", 2)
    while (marker := data[place + 1]) not in _FRAME_MARKERS:
        length = int.from_bytes(data[place + 2 : place + 4])
        is_bare = marker in (0xFF, 0xD8)  # fill, or the start of the image within SPIFF
        place = data.index(b"\xff", place + 1 if is_bare else place + 2 + length)
    rows, columns, components = struct.unpack_from(">HHB", data, place + 5)
    return int(rows * columns * components)
