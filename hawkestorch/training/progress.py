"""A fit's progress bar."""

from typing import Self

from ..optimization.job import AnySearch
from ..support.progress import progress_bar


class PassesBar:
    """Counts passes. A fit cannot know how many it needs, so the bar has an end only if `max_passes` gives one."""

    def __init__(self, max_passes: int | None, passes: int, is_shown: bool) -> None:
        self.bar = progress_bar("Fitting", "passes", True, total=max_passes, initial=passes) if is_shown else None

    def show(self, search: AnySearch) -> None:
        if self.bar is not None:
            start = f", start {min(search.attempt + 1, search.num_starts)} of {search.num_starts}"
            text = f"log-likelihood {search.log_likelihood:,.3f}" + start * (search.num_starts > 1)
            self.bar.set_postfix_str(text, refresh=False)
            self.bar.update(search.passes - self.bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()
