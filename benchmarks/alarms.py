"""The links that `auto` finds among alarms, beside those that their publishers give as true."""

from pathlib import Path

import pandas as pd

import hawkestorch as ht

from .answers import quiet_auto
from .common import header, main, real_file, row


def _path(name: str) -> Path:
    path = real_file(f"networks/alarms_{name}.csv.gz")
    if path is None:
        raise SystemExit(f"alarms_{name} is not in the folder that HAWKESTORCH_DATA names")
    return path


def _between_nodes(links: pd.DataFrame) -> set[tuple[int, int]]:
    pairs = links[["source", "target"]].astype(int).itertuples(index=False)
    return {(source, target) for source, target in pairs if source != target}


def links() -> None:
    header("Links between different kinds of alarm", "Data", "Devices", "True", "Found", "Right", "F1", "First causes")
    for name in "wireless", "neurips2023":
        truth = _between_nodes(pd.read_csv(_path(f"{name}_truth")))
        for devices, sequence in {"apart": "device_id", "pooled": None}.items():
            alarms = ht.read_events(_path(name), time="start_timestamp", node="alarm_id", sequence=sequence)
            chosen = quiet_auto(alarms)
            origins = ht.attribution(chosen.model, chosen.data)
            found = _between_nodes(origins.links())
            right = len(found & truth)
            causes = ", ".join(map(str, origins.root_causes()["node"].head(3)))
            row(name, devices, len(truth), len(found), right, 2 * right / (len(truth) + len(found)), causes)


if __name__ == "__main__":
    main(__doc__, links)
