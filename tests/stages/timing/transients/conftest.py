import warnings

import pytest

import xsifter


@pytest.fixture(scope="session")
def result_of():
    """Return `xsifter.detect` without its warnings, which these odd fields rightly draw."""

    def detect(events, **options):
        with warnings.catch_warnings(action="ignore", category=xsifter.XSifterWarning):
            return xsifter.detect(events, **options)

    return detect


@pytest.fixture(scope="session")
def transients_of(result_of):
    return lambda events, **options: result_of(events, **options).transients
