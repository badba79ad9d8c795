"""What a detection run returns."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from xsifter._output.result_folder import Origin, result_folder, write_files
from xsifter._pipeline.source_curves import SourceCurves
from xsifter._stages.findings import Findings


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Findings, SourceCurves):
    """The tables and images of one observation or one stack, with the ways to write and explore them."""

    def write(self, folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the result folder, whole or not at all, and return its path.

        Parameters
        ----------
        folder
            Made if it does not exist. The inputs and your own files in it are never replaced.
        overwrite
            Whether to replace an earlier result there. If not, that raises `xsifter.InputError`.
        """
        result, origin = self._for_writing()
        with result_folder(folder, overwrite=overwrite, inputs=self._inputs).writing() as staging:
            write_files(result, origin, staging)
        return Path(folder)

    def _for_writing(self) -> tuple[Result, Origin]:
        return self, Origin.of_search(self)

    def __repr__(self) -> str:
        from xsifter._output.summary import counts

        name = self._observation.name if self.observations is None else f"{len(self.observations)} visits"
        return f"<Result of {name}: {'; '.join(counts(self))}>"

    def _repr_html_(self) -> str:
        from xsifter._output.report import render_notebook

        return render_notebook(self)
