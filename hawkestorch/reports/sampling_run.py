"""A finished sampling job from the command line: its folder, its summary and its report."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from .. import __version__
from ..analysis import plots
from ..analysis.files import save
from ..analysis.tables import describe, write_csv, write_json
from ..bayes.convergence import DISAGREEMENT
from ..bayes.posterior import Posterior, entry_names, models_of, template_of
from ..data.coarse import CoarseEvents
from ..data.counts import Counts
from ..data.shard import Data
from ..data.views import record_of
from ..support.display import aligned_text, frame_text, plural
from . import page
from .page import figure, tag

_SHOWN = 24


@dataclass
class Sampled:
    posterior: Posterior
    data: Data | CoarseEvents
    source: str
    seconds: float
    notes: list[str]
    progress: bool

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.posterior.summary().reset_index()

    @cached_property
    def radii(self) -> np.ndarray:
        """The spectral radius at about 200 draws. It is NaN where the links do not say what triggered what."""
        return np.array([model.process.spectral_radius() for model in models_of(self.posterior, 200)])

    def leading(self) -> pd.DataFrame:
        """Without the kernels' many entries; of many pairs, those whose link is strongest."""
        table = self.table[~self.table["parameter"].str.startswith("kernel[")]
        if len(table) > _SHOWN:
            posterior = self.posterior
            branching = posterior.model().process.branching()
            best = np.argsort(-np.abs(branching.left).ravel())[: max(2, _SHOWN // len(posterior.draws))]
            kept: list[str] = []
            for name, draws in posterior.draws.items():
                entries = np.array(entry_names(posterior, name))
                is_by_pair = branching.right is None and draws.shape[2:4] == branching.left.shape
                kept += [
                    *(entries.reshape(branching.left.size, -1)[best, :4].flat if is_by_pair else entries[: len(best)])
                ]
            table = table[table["parameter"].isin(kept)]
        shown = table[["parameter", "mean", "low", "high", "r_hat", "ess"]]
        return shown.assign(r_hat=shown["r_hat"].map("{:.2f}".format).replace("nan", "–"), ess=shown["ess"].round())

    def lines(self) -> dict[str, str]:
        posterior = self.posterior
        low, middle, high = np.quantile(self.radii, [0.025, 0.5, 0.975])
        worst = self.table["r_hat"].max()
        fewest = self.table["ess"].min()
        verdict = "too few draws to tell" if np.isnan(worst) else "agree" if worst <= DISAGREEMENT else "DISAGREE"
        diverging = posterior.stats.get("diverging")
        paths = {} if diverging is None else {"Divergences": f"{diverging.sum():,} of {diverging.size:,} paths"}
        radius = (
            {} if np.isnan(middle) else {"Spectral radius": f"{middle:.3f} (95% interval: {low:.3f} to {high:.3f})"}
        )
        return {
            "Draws": f"{plural(posterior.num_chains, 'chain')} of {posterior.num_draws:,} ({self.seconds:.1f} s)",
            "Chains": f"{verdict} (R-hat at most {worst:.3f}, effective sample size at least {fewest:,.0f})",
            "Tails": f"effective sample size at least {self.table['ess_tail'].min():,.0f}",
            **paths,
            **radius,
        }

    def text(self, folder: Path) -> str:
        where = f"The draws and every estimate are in {folder}. Open {folder / 'report.html'}"
        return f"\n{aligned_text(self.lines())}\n\n{frame_text(self.leading(), 60)}\n\n{where}"

    def write_model(self, folder: Path) -> None:
        save(self.posterior, folder / "posterior.safetensors")

    def write_analysis(self, folder: Path) -> None:
        posterior = self.posterior
        size = self.data.num_events if isinstance(self.data, Counts) else len(self.data)
        write_csv(self.table, folder / "posterior.csv")
        summary = {"sampler": posterior.sampler, "chains": posterior.num_chains, "draws": posterior.num_draws}
        summary |= {
            "r_hat": float(self.table["r_hat"].max()),
            "ess": float(self.table["ess"].min()),
            "ess_tail": float(self.table["ess_tail"].min()),
            "divergences": int(posterior.stats["diverging"].sum()) if posterior.stats else None,
            "num_events": size,
        }
        summary |= {
            "labels": posterior.labels,
            **template_of(posterior).process.clock.to_json(),
            "spectral_radius": float(np.median(self.radii)),
        }
        write_json(
            summary | {"seconds": self.seconds, "warnings": self.notes, "version": __version__}, folder / "summary.json"
        )
        page.write_page(folder / "report.html", f"Posterior for {self.source}", self._body(), self._outlook(size))

    def _body(self) -> Iterator[str]:
        posterior = self.posterior
        leading = self.leading()
        yield from (tag("p", note, "warning") for note in self.notes)
        yield tag("h2", "What was read")
        yield tag("p", f"{describe(self.data)}.")
        yield page.data_figure(self.data)
        yield tag("h2", "The posterior")
        yield page.facts(self.lines())
        yield tag(
            "p", "Means and 95% intervals. Pairs are [target, source], and an excitation is direct offspring per event."
        )
        yield page.table(leading.rename(columns={"r_hat": "R-hat", "ess": "effective draws"}))
        if template_of(posterior).process.renewal is None:
            yield from self._links()
        yield tag("h2", "Did the chains mix?")
        yield tag("p", "The three slowest entries above. Chains that have mixed lie on one another, with no drift.")
        for entry in leading.nsmallest(3, "ess")["parameter"]:
            yield figure("A trace", plots.trace, posterior, entry, height=2)
        if not (modes := posterior.modes()).empty:
            yield tag("p", "The posterior has more than one mode. These are the medians in two of them:")
            yield page.table(
                pd.concat(
                    [modes.iloc[: -posterior.num_chains].head(_SHOWN), modes.tail(posterior.num_chains)]
                ).reset_index()
            )
            yield figure("A trace across the modes", plots.trace, posterior, modes.index[0], height=2)

    def _links(self) -> Iterator[str]:
        posterior = self.posterior
        yield tag("h2", "Who excites whom")
        if posterior.num_nodes > 1:
            yield figure(
                "The excitation matrix", plots.excitation, posterior, height=4 if posterior.num_nodes <= 8 else 6
            )
        yield tag("p", "How the effect of one event fades, with 80% bands:")
        yield figure("Kernels", plots.kernels, posterior)

    def _outlook(self, size: float) -> Iterator[str]:
        data = self.data
        if isinstance(data, Counts) or record_of(data).num_sequences == 1:
            in_bins = template_of(self.posterior).process.kernel.is_in_bins
            step = template_of(self.posterior).process.step_length
            length = (data.end - data.start) * (data.bin_width if isinstance(data, Counts) and not in_bins else 1)
            horizon = np.ceil(0.05 * length) if in_bins else length * min(0.05, 500 / size)
            yield from page.outlook(self.posterior, data, horizon, step, self.progress)
