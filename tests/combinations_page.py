"""The table in `docs/combinations.md`. Run `python -m tests.combinations_page` to write it from the code."""

from pathlib import Path

from hawkestorch.models.combinations import CONFLICTS

PAGE = Path(__file__).parent.parent / "docs/combinations.md"
HEADER = "| This | Cannot be combined with | Why | The nearest that works |\n|---|---|---|---|\n"


def _row(conflict):
    others = "; ".join(other.value for other in conflict.others)
    return f"| {conflict.feature.value} | {others} | {conflict.reason} | `{conflict.nearest}` |\n"


def with_table(page):
    """The page's text, with its table as the code has it now."""
    before, table = page.split(HEADER)
    after = table[table.index("\n\n") + 1 :]
    return before + HEADER + "".join(map(_row, CONFLICTS)) + after


if __name__ == "__main__":
    PAGE.write_text(with_table(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
