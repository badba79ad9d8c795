from pathlib import Path

from xsifter import Flag
from xsifter.measuring.columns import LIMIT_COLUMNS, SOURCE_COLUMNS


def test_the_manual_describes_every_column_and_flag_as_the_tables_do():
    page = (Path(__file__).parents[2] / "docs" / "columns.md").read_text(encoding="utf-8")
    rows = [
        f"| `{name}` | {unit} | {text} |"
        for name, (unit, text) in [*SOURCE_COLUMNS.items(), *LIMIT_COLUMNS.items()]
    ]
    rows += [f"| `{flag.name}` | {flag.value} |" for flag in Flag]
    assert [row for row in rows if row not in page] == []
