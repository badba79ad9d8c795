"""``xsifter batch``."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import click

from xsifter._plumbing.errors import InputError
from xsifter.cli import options
from xsifter.cli.terminal import UnfailingStream, printable, reporting


@click.command(short_help="Search many observations on a Dask cluster.")
@click.argument("inputs", nargs=-1, required=True)
@click.option("-o", "--out", required=True, metavar="FOLDER", help="Where the results go.")
@click.option("--stack", is_flag=True, help="Search overlapping observations together, field by field.")
@click.option(
    "--scheduler", metavar="ADDRESS", help="A Dask scheduler.  [default: a cluster on this machine]"
)
@click.option(
    "--workers", type=int, metavar="N", help="Workers on this machine.  [default: one for each core]"
)
@click.option(
    "--wait", type=float, metavar="SECONDS", help="How long to go on without any worker.  [default: 120]"
)
@click.option("--overwrite", is_flag=True, help="Search everything again, with these settings.")
@options.search_options
@options.data_options
@options.archive_options
@options.verbosity_options
def batch(inputs: tuple[str, ...], *, out: str, quiet: bool, verbose: bool, **settings: Any) -> None:
    """Search many observations, and merge their sources and transients.

    INPUTS are event files, tar files, folders of one or many observations, ObsIDs, and text files
    that list these. An observation that fails is recorded and stops nothing. Run the same command
    again to do only what is missing.
    """
    from xsifter._output.summary import plural
    from xsifter.batch import run

    with reporting(quiet=quiet, verbose=verbose):
        status = run(inputs, out, **options.given(settings))
    done = int(sum(status["STATUS"] == "done"))
    if not done:
        raise InputError(
            f"no observation could be searched ({Path(out, 'status.fits')}): {status['REASON'][0]}"
        )
    if quiet:
        return
    sys.stdout = UnfailingStream(sys.stdout)  # It often goes to the log, whose disk may be full.
    reused = int(sum(status["REUSED"]))
    noun = "field" if settings["stack"] else "observation"
    click.secho(
        f"{plural(len(status), noun)}: {done - reused:,} searched, {reused:,} done before, "
        f"{len(status) - done:,} failed",
        bold=True,
    )
    click.echo(f"  {plural(sum(status['SOURCES']), 'source')}")
    if settings["transients"] is not False:
        click.echo(f"  {plural(sum(status['TRANSIENTS']), 'transient')}")
    if status.meta["RATE"]:
        click.echo(printable(f"  {status.meta['RATE']}"))
    click.echo(printable(f"Wrote {out}; start with {Path(out, 'index.html')}"))
