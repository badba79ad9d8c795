"""``xsifter extract``."""

from __future__ import annotations

from typing import Any

import click

from xsifter.cli import options
from xsifter.cli.limit import TakesNegativeNumbers, read_targets, target_options
from xsifter.cli.terminal import echo_columns, printable, reporting

SHOWN = {"COUNTS": "d", "BKG_COUNTS": ".1f", "EXPOSURE": ".0f", "PSF_FRACTION": ".2f", "CORE_RADIUS": ".1f"}


@click.command(cls=TakesNegativeNumbers, short_help="Write spectra and responses for Sherpa or XSPEC.")
@target_options
@click.option("-o", "--out", metavar="FOLDER", required=True, help="Where to write the spectra.")
@click.option("--overwrite", is_flag=True, help="Replace earlier spectra there.")
@options.data_options
@options.threads_option
@options.archive_options
@options.verbosity_options
def extract(
    *,
    out: str,
    overwrite: bool,
    archive_url: str | None,
    cache: str | None,
    quiet: bool,
    verbose: bool,
    **given: Any,
) -> None:
    """Write the OGIP spectrum, background, ARF, RMF and event list of positions or regions.

    INPUT, the targets and the times are as for 'xsifter limit'. Target N gets N.pha, with all
    visits together, and N-OBSID.pha for each visit of several. If several cameras see it,
    -CAMERA follows. Sherpa and XSPEC open N.pha and find the other files.
    """
    from xsifter._common.settings import Settings
    from xsifter._output.spectrum_files import spectra_folder
    from xsifter._pipeline.inputs import resolved
    from xsifter._pipeline.running import search_for

    with reporting(quiet=quiet, verbose=verbose):
        inputs, targets, names, files = read_targets(given)
        checked = Settings(**options.given(given))
        spectra_folder(out, overwrite=overwrite).check([])
        sources = resolved(inputs, url=archive_url, cache=cache)
        result = search_for(targets, sources if len(sources) > 1 else sources[0], checked)
        spectra = result._extract(targets, out, overwrite, *files)
    if not quiet:
        rows = [["FILE", *["NAME"] * any(names), *SHOWN]]
        for row in spectra:
            numbers = [format(row[name], spec).replace("nan", "-") for name, spec in SHOWN.items()]
            rows.append([row["FILE"], *([names[row["TARGET"] - 1]] if any(names) else []), *numbers])
        echo_columns(rows)
        click.echo("Counts are in the searched energies. CORE_RADIUS (arcsec) is left out for pile-up.")
        click.echo(printable(f"Wrote {out}"))
