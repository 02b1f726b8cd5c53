"""Small files that unpack to large ones, and zips as their writers really make them."""

import io
import struct
import zipfile
import zlib

import imagecodecs
import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom.encaps import encapsulate
from pydicom.uid import DeflatedExplicitVRLittleEndian, JPEG2000Lossless, JPEGLSLossless

from tests.support import edit_slices, peak_mb, same
from tpsbridge import InputError, TooLargeError, read_case
from tpsbridge.dicom import files, parser
from tpsbridge.dicom.files import case_files
from tpsbridge.dicom.values import read_dataset, reading

METHODS = [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA]
PREAMBLE = bytes(128) + b"DICM"


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return stream.getvalue()


def content(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def element(group, number, vr, length):
    return struct.pack("<HH2s2xL", group, number, vr, length)


def deflated(start, megabytes):
    """A DICOM file whose data set is `start`, and then zeros."""
    packer = zlib.compressobj(wbits=-15)
    data = packer.compress(start) + packer.flush(zlib.Z_FULL_FLUSH)
    data += (packer.compress(bytes(10**6)) + packer.flush(zlib.Z_FULL_FLUSH)) * megabytes
    syntax = b"\2\0\x10\0UI\x16\0" + DeflatedExplicitVRLittleEndian.encode()
    return PREAMBLE + syntax + data + packer.flush()


@pytest.mark.parametrize("method", METHODS)
def test_every_compression_reads_as_the_folder(case, phantom, tmp_path, method, monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP64_LIMIT", 1000)  # so that the 64-bit forms are written
    (tmp_path / "a.zip").write_bytes(b"an unpacker" + zipped(content(phantom), method))
    assert same(read_case(tmp_path / "a.zip"), case)


@pytest.mark.parametrize("method", METHODS)
def test_a_long_member_reads_and_seeks_as_its_content(tmp_path, method):
    data = PREAMBLE + np.random.default_rng(0).bytes(100_000) + bytes(300_000) + b"end"
    (tmp_path / "a.zip").write_bytes(zipped({"a": data}, method))
    with case_files(tmp_path / "a.zip") as listing, listing.dicom[0].open() as stream:
        assert stream.read() == data
        for place in (5, 399_000, 70_000):
            stream.seek(place)
            assert stream.read(2000) == data[place : place + 2000]


@pytest.mark.parametrize("places", [1, 2])
def test_a_name_in_the_wrong_encoding_does_not_matter(case, phantom, tmp_path, places):
    data = zipped({f"Müller/{name}": data for name, data in content(phantom).items()})
    # The flag says UTF-8, in the first file's own header or everywhere.
    data = data.replace("Müller".encode(), b"M\xfcller_", 1 if places == 1 else -1)
    (tmp_path / "a.zip").write_bytes(data)
    assert same(read_case(tmp_path / "a.zip"), case)


@given(st.sampled_from(METHODS), st.lists(st.tuples(st.integers(0, 999), st.integers(0, 255))))
def test_a_damaged_zip_is_refused_or_gives_the_right_bytes(tmp_path_factory, method, changes):
    original = PREAMBLE + bytes(range(100))
    data = bytearray(zipped({"a": original}, method))
    for place, value in changes[:3]:
        data[place % len(data)] = value
    (path := tmp_path_factory.getbasetemp() / "damaged.zip").write_bytes(data)
    try:
        with case_files(path) as listing:
            found = [file.open().read() for file in listing.dicom]
    except InputError:
        return
    assert found in ([], [original])


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_zip_past_the_limit_is_refused_before_it_is_unpacked(tmp_path, method):
    bomb = zipped({"a": PREAMBLE + bytes(20 * 10**6)}, method)
    for data in (bomb, zipped({"inner.zip": bomb})):
        (tmp_path / "a.zip").write_bytes(data)
        with (
            peak_mb() as peak,
            pytest.raises(TooLargeError, match="more than 1 MB"),
            case_files(tmp_path / "a.zip", most_bytes=10**6),
        ):
            pass
        assert peak() < 12


def test_a_zip_is_not_listed_past_the_limit_on_files(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MOST_FILES", 100)
    (tmp_path / "a.zip").write_bytes(zipped(dict.fromkeys(map(str, range(10_000)), b""), 0))
    with peak_mb() as peak, pytest.raises(TooLargeError, match="more than 100 files"):
        read_case(tmp_path)
    assert peak() < 1


def test_a_deflated_file_counts_as_what_it_unpacks_to(tmp_path):
    (tmp_path / "a").write_bytes(deflated(b"", 20))
    with pytest.raises(TooLargeError, match="more than 10 MB"), case_files(tmp_path, None, 10**7):
        pass


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (element(9, 0x1000, b"OB", 310 * 10**6), "more than 300 MB besides its pixels"),
        (element(0x7FE0, 0x10, b"OW", 310 * 10**6), "far more pixels than its Rows"),
        (b"", "damaged"),
    ],
    ids=["private", "pixels", "zeros"],
)
def test_a_deflated_file_is_refused_before_it_takes_memory(start, message, monkeypatch):
    monkeypatch.setattr(parser, "_LOOSE_READS", 1000)
    stream = io.BytesIO(deflated(start, 310))
    with peak_mb() as peak, pytest.raises(InputError, match=message), reading("It"):
        read_dataset(stream, pixels=True)
    assert peak() < 10


def test_the_headers_of_a_case_share_one_limit(tmp_path):
    items = b"\xfe\xff\x00\xe0\0\0\0\0" * (parser.MOST_ITEMS // 2 + 1)
    for name in "ab":
        (tmp_path / name).write_bytes(deflated(element(9, 0x1000, b"SQ", len(items)) + items, 0))
    with pytest.raises(TooLargeError, match="more than 1,000,000 sequence items"):
        read_case(tmp_path)


@pytest.mark.parametrize(
    ("syntax", "codec"), [(JPEG2000Lossless, "jpeg2k"), (JPEGLSLossless, "jpegls")]
)
def test_a_frame_larger_than_its_image_is_not_decoded(folder, syntax, codec):
    frame = getattr(imagecodecs, f"{codec}_encode")(np.zeros((2000, 2000), np.uint16))

    def swell(dataset: pydicom.Dataset):
        dataset.file_meta.TransferSyntaxUID = syntax
        dataset.PixelData = encapsulate([bytes(frame)])
        dataset["PixelData"].VR = "OB"

    edit_slices(folder, swell)
    with peak_mb() as peak, pytest.raises(InputError, match="CT slice"):
        read_case(folder)
    assert peak() < 8
