"""``xsifter detect`` and ``xsifter stack``."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from xsifter.cli import options
from xsifter.cli.summary import echo_summary
from xsifter.cli.terminal import reporting


@click.command(short_help="Find the sources and transients in one observation.")
@click.argument("input")
@options.result_options
def detect(input: str, **given: Any) -> None:
    """Find the sources and transients in one observation.

    INPUT is an event file, an observation's folder or tar file, or a Chandra ObsID to download.
    A merged file is split into its visits and searched as by 'xsifter stack'.
    """
    _search(input, **given)


@click.command(short_help="Search all visits to a field together.")
@click.argument("inputs", nargs=-1, required=True)
@options.result_options
def stack(inputs: tuple[str, ...], **given: Any) -> None:
    """Search all visits to a field together, and test its sources for change between them.

    INPUTS are event files, merged files, tar files, folders of one or many observations, ObsIDs,
    and text files that list these. They may have any pointings, rolls and dates, if they overlap.
    """
    _search(inputs, **given)


def _search(inputs: str | Sequence[str], *, out: str, overwrite: bool, quiet: bool, **given: Any) -> None:
    import xsifter
    from xsifter._output.result_folder import file_names, result_folder
    from xsifter._pipeline.inputs import input_paths, resolved
    from xsifter.archive import resolve

    archive, verbose = {"url": given.pop("archive_url"), "cache": given.pop("cache")}, given.pop("verbose")
    settings, is_stack = options.given(given), not isinstance(inputs, str)
    checked, folder = xsifter.Settings(**settings), Path(out)
    # Finding the inputs' files takes time, and only an earlier output can be one of them.
    read = input_paths(inputs if is_stack else [inputs], checked) if overwrite and folder.exists() else []
    result_folder(folder, overwrite=overwrite, inputs=read).check(file_names(checked, stack=is_stack))
    with reporting(quiet=quiet, verbose=verbose):
        if isinstance(inputs, str):
            result = xsifter.detect(resolve(inputs, **archive), **settings)
        else:
            result = xsifter.stack(resolved(inputs, **archive), **settings)
        result.write(folder, overwrite=overwrite)
    if not quiet:
        echo_summary(result, folder)
