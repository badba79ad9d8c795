import pytest
from astropy import units

from xsifter import InputError, Settings


def test_quantities_become_plain_numbers():
    settings = Settings(energy_band=[500, 7000] * units.eV, durations=2 * units.min, roll=1 * units.hourangle)
    assert settings.energy_band == (0.5, 7.0)
    assert settings.durations == (120.0,)
    assert settings.roll == pytest.approx(15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"false_alarms": 1, "sigma": 5}, "not both"),
        ({"false_alarms": 0}, "above 0"),
        ({"sigma": 1}, "at least 3"),
        ({"sigma": float("nan")}, "finite"),
        ({"energy_band": (500, 7000)}, "in keV"),
        ({"energy_band": 2}, "2 numbers"),
        ({"durations": 3 * units.m}, "number in s"),
        ({"pointing": (10, 100)}, "RA and Dec"),
        ({"formats": "xlsx"}, "unknown table format"),
        ({"formats": None}, "formats cannot be None"),
        ({"transients": "no"}, "True or False"),
        ({"store": 3}, "must be a path"),
        ({"threads": 0}, "at least 1"),
    ],
)
def test_a_bad_option_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        Settings(**options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"energy_band": (0.0005, 0.007)}, "give it in keV"), ({"extended_sizes": [1e300]}, "at most 1000")],
)
def test_a_band_or_size_that_no_camera_can_see_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        Settings(**options)


def test_sizes_turn_the_extended_search_on():
    assert Settings(extended_sizes=(10, 20)).extended and not Settings().extended


def test_options_without_effect_are_named():
    settings = Settings(template="t.fits", extended_sizes=[3], transients=False, durations=[100])
    assert [note.split()[0] for note in settings.without_effect()] == ["extended_sizes", "durations"]
    assert Settings(transients=False).without_effect() == []


@pytest.mark.parametrize("name", ["match", "arf", "template"])
def test_a_url_for_a_file_is_refused_without_its_password(name):
    with pytest.raises(InputError, match=f"{name} must be a file") as refusal:
        Settings(**{name: "https://alice:secret@example.invalid/a.fits"})
    assert "secret" not in str(refusal.value)
