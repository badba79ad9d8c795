from tests.helpers import one_chip
from xsifter import Flag, Settings
from xsifter._pipeline.running import survey
from xsifter._stages.timing.steady.regions import Regions
from xsifter._stages.timing.steady.sky import SteadySky
from xsifter._stages.timing.transients.search import TransientSearch
from xsifter.simulation import Source


def test_a_rise_that_the_chip_shares_is_not_clean_but_a_flare_beside_it_is():
    stars = [Source(counts=1500, offset=(u, 4)) for u in (1.5, 6.5)]
    flare = Source(counts=15, offset=(1.5, 2), duration=300, start=2000)
    simulated = one_chip(exposure=20_000, sources=[*stars, flare], background=3)
    settings = Settings(transient_false_alarms=0.01)
    found = survey(simulated.observation, settings)
    field = found.field
    # Half of the chip stops, and the exposure is not told.
    lost = (field.lib_x < field.lib_x.mean()) & (field.events.time > field.events.time[0] + 12_000)
    transients = TransientSearch(
        Regions.of_sources(SteadySky(found.sky.data_sets, [~lost])), settings
    ).transients()
    assert any(transient.detection.flags & Flag.SHARED_RISE for transient in transients)
    (real,) = (transient for transient in transients if not transient.detection.flags)
    assert real.start < simulated.truth["t_start"][2] + 150 < real.stop < real.start + 1000
