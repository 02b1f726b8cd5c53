import numpy as np
import pytest

from tests.support import centred_grid, edit, sphere
from tpsbridge import InputError, read_case
from tpsbridge.case.ct_numbers import about_ct_numbers
from tpsengine.geometry.grid import Volume
from tpsengine.geometry.outline import derive_outline

GRID = centred_grid((120, 120, 20), 4.0)
RADIUS_MM = np.broadcast_to(np.hypot(GRID.axis_mm(0), GRID.axis_mm(1)[:, None]), GRID.shape)
HEAD = np.select([RADIUS_MM < 45, RADIUS_MM < 57, RADIUS_MM < 62], [30.0, 800, 30], -1000)


def judged(hu):
    hu = np.where(RADIUS_MM > 120, -1024, np.maximum(hu, -1024))
    body = derive_outline(hu, GRID)
    return list(about_ct_numbers(Volume(GRID, hu), body, [], derived=True, tissues=[sphere(15)]))


@pytest.mark.parametrize(("shift", "message"), [(1024, "left out"), (-1024, "applied twice")])
def test_a_shifted_ct_with_padding_and_no_external_contour_is_refused(shift, message):
    assert judged(HEAD) == []
    with pytest.raises(InputError, match=message):
        judged(HEAD + shift)


def test_one_slice_with_a_wrong_intercept_is_refused(folder):
    edit(folder / "CT012.dcm", lambda d: setattr(d, "RescaleIntercept", d.RescaleIntercept + 1024))
    with pytest.raises(InputError, match=r"jump by \+1024 HU"):
        read_case(folder)
