import shutil

import pydicom
import pytest

from tests.bridge.server.node.cases import list_only_contoured, slices
from tests.support import edit, write_phantom
from tpsbridge.server.node.inbox import Inbox, Patience

AT_ONCE, UNHURRIED = Patience(0, 0, 0), Patience(0, 1000, 1000)


@pytest.fixture
def inbox(tmp_path):
    return Inbox(tmp_path / "inbox" / "one", 10**9)


def store(inbox, paths, end="release"):
    transfer, scratch = inbox.begin(), inbox.folder / "new"
    for path in paths:
        shutil.copy(path, scratch)
        add = inbox.add_set if path.name == "RS.dcm" else inbox.add_slice
        add(scratch, pydicom.dcmread(path).SOPInstanceUID, transfer)
    if end:
        inbox.end(transfer, released=end != "abort", lost_image=end == "loss")


def outcome(inbox):
    """Its fault, or else the files that it would plan on."""
    (found,) = inbox.ready(AT_ONCE)
    return found.fault or {path.read_bytes() for path in found.slices}


def whole(folder):
    return {path.read_bytes() for path in slices(folder)}


def restarted(inbox):
    return Inbox(inbox.folder, 10**9)


def corrected(folder, *, new_uids, shift_mm=0):
    """A copy with other CT numbers in all but its first slices."""
    copy = shutil.copytree(folder, folder.with_name("corrected"))
    for number, path in enumerate(slices(copy)):
        dataset = pydicom.dcmread(path)
        dataset.RescaleIntercept = -1000 if number > 1 else dataset.RescaleIntercept
        dataset.ImagePositionPatient[2] += shift_mm
        if new_uids:
            dataset.SOPInstanceUID = f"1.2.{number}"
        dataset.save_as(path)
    return copy


@pytest.mark.parametrize("end", ["abort", "loss", None])
@pytest.mark.parametrize("mend", ["the rest", "all"])
def test_a_transfer_that_broke_off_is_in_doubt_until_it_is_made_good(inbox, folder, end, mend):
    own = list_only_contoured(folder)
    store(inbox, [folder / "RS.dcm", *own], end)
    inbox = restarted(inbox)
    assert "was aborted" in outcome(inbox)
    store(inbox, [folder / "RS.dcm", own[0]])
    assert "was aborted" in outcome(inbox)
    store(inbox, [path for path in slices(folder) if mend == "all" or path not in own])
    assert outcome(inbox) == whole(folder)


@pytest.mark.parametrize(("names", "end"), [(["RS.dcm"], "abort"), ([], "loss")])
def test_an_association_that_stored_no_slice_may_have_had_more(inbox, folder, names, end):
    store(inbox, [*list_only_contoured(folder), folder / "RS.dcm"])
    store(inbox, [folder / name for name in names], end)
    assert "was aborted" in outcome(inbox)


def test_only_a_list_of_the_whole_series_needs_no_wait_and_no_release(inbox, folder):
    store(inbox, folder.iterdir(), "abort")
    assert [len(found.slices) for found in inbox.ready(UNHURRIED)] == [24]
    list_only_contoured(folder)
    store(inbox, folder.iterdir())
    assert list(inbox.ready(UNHURRIED)) == []
    assert outcome(inbox) == whole(folder)


@pytest.mark.parametrize(("first", "sign"), [(0, "ends on a slice of a target"), (5, "numbered")])
def test_with_no_external_contour_a_ct_that_looks_cut_is_refused(inbox, tmp_path, first, sign):
    folder = write_phantom(tmp_path / "case", rois={"Body": None})
    last = slices(folder).index(list_only_contoured(folder)[-1])
    store(inbox, [folder / "RS.dcm", *slices(folder)[first : last + 1]])
    assert sign in outcome(inbox)
    store(inbox, slices(folder))
    assert outcome(inbox) == whole(folder)


def test_a_slice_that_comes_after_the_plan_has_it_made_again(inbox, folder):
    list_only_contoured(folder)
    store(inbox, [folder / "RS.dcm", *slices(folder)[:-1]])
    inbox.done(*inbox.ready(AT_ONCE))
    store(inbox, slices(folder)[:-1])
    assert list(inbox.ready(AT_ONCE)) == []
    store(inbox, slices(folder)[-1:])
    assert outcome(inbox) == whole(folder)


def test_a_structure_set_just_ahead_of_a_corrected_ct_is_planned_on_that(inbox, folder):
    store(inbox, folder.iterdir())
    inbox.done(*inbox.ready(AT_ONCE))
    store(inbox, slices(again := corrected(folder, new_uids=False)))
    assert outcome(inbox) == whole(again)


@pytest.mark.parametrize("new_uids", [False, True])
def test_old_and_resent_slices_are_never_mixed(inbox, folder, new_uids):
    if new_uids:
        edit(folder / "RS.dcm", lambda dataset: dataset.ReferencedFrameOfReferenceSequence.clear())
        edit(folder / "RS.dcm", forget_contour_images)
    again = corrected(folder, new_uids=new_uids)
    store(inbox, folder.iterdir())
    store(inbox, slices(again)[:2])
    store(inbox, slices(again)[2:12])
    assert "Only part of the CT was sent again" in outcome(restarted(inbox))
    store(inbox, slices(again)[12:])
    assert outcome(inbox) == whole(again)


def forget_contour_images(dataset):
    for roi in dataset.ROIContourSequence:
        for contour in roi.get("ContourSequence", ()):
            contour.pop("ContourImageSequence", None)


@pytest.mark.parametrize("shift_mm", [0, 1])
def test_a_structure_set_gets_the_sending_that_it_refers_to(inbox, folder, shift_mm):
    list_only_contoured(folder)
    store(inbox, folder.iterdir())
    store(inbox, slices(corrected(folder, new_uids=True, shift_mm=shift_mm)))
    assert outcome(inbox) == whole(folder)


def test_an_inbox_with_no_history_is_read(inbox, folder):
    list_only_contoured(folder)
    store(inbox, folder.iterdir())
    for name in ("history", "planned", "unreleased"):
        shutil.rmtree(inbox.folder / name)
    (inbox.folder / "sets" / ".DS_Store").touch()
    assert outcome(restarted(inbox)) == whole(folder)
