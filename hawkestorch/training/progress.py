"""A fit's progress bar."""

from typing import Self

from ..optimization.driver import Driver
from ..support.progress import progress_bar


class PassesBar:
    """Counts passes. A fit cannot know how many it needs, so the bar has an end only if `max_passes` gives one."""

    def __init__(self, max_passes: int | None, passes: int, is_shown: bool) -> None:
        self.bar = progress_bar("Fitting", "passes", True, total=max_passes, initial=passes) if is_shown else None

    def show(self, driver: Driver) -> None:
        if self.bar is not None:
            start = f", start {min(driver.attempt + 1, driver.num_starts)} of {driver.num_starts}"
            text = f"log-likelihood {driver.log_likelihood:,.3f}" + start * (driver.num_starts > 1)
            self.bar.set_postfix_str(text, refresh=False)
            self.bar.update(driver.passes - self.bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()
