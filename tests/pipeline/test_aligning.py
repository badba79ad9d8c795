import numpy as np
import pytest

from xsifter._stages.fitting.alignment import _find_shift, _Positions

PRIOR = 1.44  # pixels


def crowd(rng, size=400):
    return _Positions(
        rng.uniform(0, 1000, size) + 1j * rng.uniform(0, 1000, size), 10 ** rng.uniform(-0.5, 1.5, size)
    )


@pytest.mark.parametrize("seed", range(3))
def test_chance_pairs_in_a_crowded_field_give_no_shift_and_do_not_hide_a_far_one(seed):
    rng = np.random.default_rng(seed)
    own, others = crowd(rng), crowd(rng)
    assert _find_shift(own, others, PRIOR) is None
    scatter = rng.normal(size=(200, 2)) @ [1, 1j] * np.sqrt(1 / own.weight + 1 / others.weight)[:200]
    others.position[:200] = own.position[:200] + scatter + 40j
    assert _find_shift(own, others, PRIOR)[0] == pytest.approx(40j, abs=0.2)
