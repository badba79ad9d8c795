import numpy as np

from tests.helpers import field_of
from xsifter._stages.modelling.stack_frame import frame_around, projected, projection
from xsifter.simulation import simulate


def test_one_matrix_takes_the_stack_to_a_visit_a_degree_away_across_the_pole_of_right_ascension():
    pointings = {(359.5, 70.0): 20, (2.0, 70.6): 205}
    one, other = (
        field_of(simulate(exposure=100, pointing=at, roll=roll).observation).frame
        for at, roll in pointings.items()
    )
    stack = frame_around(one, [one, other])
    lib_x, lib_y = np.random.default_rng(0).uniform(0, 2000, (2, 50))
    world = other.pointing.sky_to_world(*other.to_sky(lib_x, lib_y))
    there = stack.from_sky(*stack.pointing.world_to_sky(*world))
    np.testing.assert_allclose(projected(projection(stack, other), *there), (lib_x, lib_y), atol=1e-4)
    assert np.all((np.min(there, axis=1) > 0) & (np.max(there, axis=1) < 64 * np.array(stack.tiles[::-1])))
