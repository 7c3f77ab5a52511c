"""Draws the manual's pictures: the README's from the built-in example, and each guide's by running its page."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import hawkestorch as ht
from hawkestorch.cli.inputs import example

from .common import main, quiet_fit

DOCS = Path(__file__).parent.parent / "docs"
GUIDES = [DOCS / "tutorial.md", *sorted(DOCS.glob("guides/*.md"))]


def run_page(page: Path) -> None:
    """In the present folder. Commands run only in the guides, since the other pages' name files of the reader's."""
    names: dict[str, Any] = {}
    environment = os.environ | {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif page in GUIDES:
            subprocess.run(["sh", "-ec", code], check=True, env=environment)


def guides() -> None:
    for page in GUIDES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_page(page)
            shutil.copy(f"{page.stem}.png", DOCS / "pictures")


def readme() -> None:
    events, model = example(), ht.Hawkes(5)
    quiet_fit(model, events, penalty=ht.penalties.PerLink())
    figure = Figure((13, 3.2), layout="constrained")
    rates, links, ahead = figure.subplots(1, 3, width_ratios=[1.5, 1, 1.1])
    ht.plots.intensity(model, events.window(364), nodes=["database", "api", "web"], ax=rates).set_title("Rates")
    ht.plots.network(model, ax=links).set_title("Who excites whom", fontsize="large", color="black", pad=16)
    ht.plots.forecast(ht.forecast(model, events, 2, seed=0), ax=ahead).set_title("What comes next")
    figure.savefig(DOCS / "example.png", dpi=100)


if __name__ == "__main__":
    main(__doc__, guides, readme)
