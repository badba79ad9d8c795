import numpy as np
import pytest
from astropy.stats import bayesian_blocks

from xsifter._stages.timing.bayesian_blocks import FALSE_CHANGE, block_edges


@pytest.mark.parametrize("seed", range(3))
def test_the_blocks_are_those_of_astropy(seed):
    rng = np.random.default_rng(seed)
    points = np.sort(np.r_[rng.random(40), rng.normal(0.4, 0.01, 30), rng.uniform(0.7, 0.8, 30)])
    counts = rng.integers(1, 4, len(points)).astype(float)
    edges = block_edges(points, counts)
    assert len(edges) > 4
    assert np.allclose(edges, bayesian_blocks(points, counts, fitness="events", p0=FALSE_CHANGE))
