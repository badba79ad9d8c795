"""Find sources and transients in X-ray event files with the optimal Poisson matched filter.

The public interface is what the manual's API reference lists, from here and from `xsifter.pmf`,
`xsifter.simulation`, `xsifter.archive` and `xsifter.batch`. All other names may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from xsifter._common.flags import Flag
from xsifter._plumbing.errors import InputError, XSifterWarning
from xsifter._version import __version__

if TYPE_CHECKING:
    from xsifter._common.settings import Settings
    from xsifter._pipeline.planning import Plan, plan
    from xsifter._pipeline.result import Result, read_result
    from xsifter._pipeline.running import detect, extract, limit, stack
    from xsifter._stages.timing.light_curve_filter import FilteredLightCurve, filter_light_curve, fred

__all__ = [
    "FilteredLightCurve",
    "Flag",
    "InputError",
    "Plan",
    "Result",
    "Settings",
    "XSifterWarning",
    "__version__",
    "detect",
    "extract",
    "filter_light_curve",
    "fred",
    "limit",
    "plan",
    "read_result",
    "stack",
]

# These bring in numba and astropy, so they are imported on first use and `xsifter --help` stays instant.
_HOMES = {"Result": "_pipeline.result", "Settings": "_common.settings", "read_result": "_pipeline.result"}
_HOMES |= dict.fromkeys(("detect", "extract", "limit", "stack"), "_pipeline.running")
_HOMES |= dict.fromkeys(("Plan", "plan"), "_pipeline.planning")
_HOMES |= dict.fromkeys(
    ("FilteredLightCurve", "filter_light_curve", "fred"), "_stages.timing.light_curve_filter"
)


def __getattr__(name: str) -> Any:
    if name in ("archive", "batch", "pmf", "simulation"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
