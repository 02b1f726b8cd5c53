import numpy as np
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays

from tpsengine.geometry.contours import rasterise, shape_from_loops
from tpsengine.geometry.grid import Grid
from tpsengine.geometry.tracing import trace_loops


@given(arrays(bool, array_shapes(min_dims=2, max_dims=2, max_side=12)).filter(np.any))
def test_a_traced_mask_rasterises_to_itself(mask):
    grid = Grid((0, 0, 0), (1, 1, 1), (1, *mask.shape))
    for whole_pixels in (True, False):
        loops = trace_loops(mask.astype(np.float32), whole_pixels=whole_pixels)
        shares = rasterise(
            shape_from_loops([np.pad(one, ((0, 0), (0, 1))) for one in loops], 1), grid
        )
        # A loop between the centres cuts an eighth from each corner.
        assert np.abs(shares[0] - mask).max() <= 0.5 * (not whole_pixels)
