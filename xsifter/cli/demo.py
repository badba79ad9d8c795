"""``xsifter demo``."""

from __future__ import annotations

from pathlib import Path

import click

from xsifter.cli import options
from xsifter.cli.summary import echo_summary
from xsifter.cli.terminal import echo_columns, reporting


@click.command(short_help="Simulate a field, search it, and compare.")
@click.option("-o", "--out", required=True, metavar="FOLDER", help="Where the field and the result go.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier result there.")
@click.option("--seed", type=int, default=0, metavar="N", help="Another number gives another field.")
@options.verbosity_options
def demo(*, out: str, overwrite: bool, seed: int, quiet: bool, verbose: bool) -> None:
    """Simulate a field, search it, and print what was put in against what was found.

    It needs no data and no network. The first run also compiles the filter, which takes longer.
    """
    import logging

    import xsifter
    from xsifter._output.result_folder import Origin, file_names, result_folder, write_files
    from xsifter.simulation.demonstration import compare, demonstration_field
    from xsifter.simulation.outcome import checked_folder

    folder = Path(out)
    results = result_folder(folder, overwrite=overwrite)
    results.check(file_names(xsifter.Settings()))
    events = checked_folder(folder, overwrite=overwrite)
    with reporting(quiet=quiet, verbose=verbose), events.writing() as simulated:
        logging.getLogger("xsifter").info("Simulating a field")
        field = demonstration_field(seed)
        result = xsifter.detect(field.write(simulated))
        with results.writing() as staging:
            write_files(result, Origin.of_search(result), staging)
    if quiet:
        return
    comparison = compare(field, result)
    echo_columns(comparison.counts)
    click.echo()
    echo_columns(comparison.bursts)
    click.echo()
    echo_summary(result, folder)
