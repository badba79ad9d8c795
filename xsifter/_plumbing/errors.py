"""What X-Sifter raises and warns."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_FILTERS_LOCK = threading.RLock()


class InputError(ValueError):
    """The input or an option cannot be used. The message is one line: file, cause and remedy."""


class SeveralVisitsError(InputError):
    """One data set was asked for, and the input is merged or has several cameras. It is read as a stack."""


class SeveralObservationsError(InputError):
    """An input holds several ObsIDs. Whether they belong together is for the user to say."""


class XSifterWarning(UserWarning):
    """The run went on under an assumption that the message states."""


@contextmanager
def without_astropy_warnings() -> Iterator[None]:
    """Ignore astropy's warnings, and no others, while the body runs.

    All threads share the warning filters. They take turns here, or one would restore what another has set.
    """
    from astropy.utils.exceptions import AstropyWarning

    with _FILTERS_LOCK, warnings.catch_warnings(action="ignore", category=AstropyWarning):
        yield
