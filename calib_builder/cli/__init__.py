"""`xsifter-calib`: parse, call the library, print."""

import sys
from typing import Any

import click

from calib_builder.cli import build, inspect
from xsifter._plumbing.errors import InputError
from xsifter._version import __version__
from xsifter.cli.terminal import UnfailingStream

__all__ = ["main"]


class _Refusal(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    """Turns bad input into one line and exit status 2."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run as the whole process."""
        if sys.stderr:  # It is None if the process was started without one.
            sys.stderr = UnfailingStream(sys.stderr)
        return super().__call__(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise _Refusal(
                f"{error.filename or 'writing failed'}: {error.strerror or error}; "
                "check the path, its permissions and the free space"
            ) from error
        except ValueError as error:
            from calibration_store import StoreError

            if isinstance(error, InputError | StoreError):
                raise _Refusal(str(error)) from error
            raise


@click.group(
    cls=_Commands,
    commands=[build.build, inspect.verify, inspect.info, inspect.lookup, inspect.export, inspect.plot],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="xsifter-calib")
def main() -> None:
    """Build, check and inspect X-Sifter's calibration stores."""
