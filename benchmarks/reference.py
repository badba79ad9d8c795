"""Where the benchmarks find the reference observations, and how they search them."""

import sys
import warnings
from importlib import import_module
from pathlib import Path
from types import ModuleType

import xsifter

SHARED = Path(__file__).resolve().parents[2] / "shared"
DATA = SHARED / "data"


def shared_script(name: str) -> ModuleType:
    """Import one of the scripts that come with the reference observations."""
    if not DATA.is_dir():
        sys.exit("this benchmark needs the reference observations in ../shared")
    sys.path.insert(0, str(SHARED))
    return import_module(name)


def detect(input: object, **options: object) -> xsifter.Result:
    with warnings.catch_warnings(action="ignore", category=xsifter.XSifterWarning):
        return xsifter.detect(input, report=False, **options)
