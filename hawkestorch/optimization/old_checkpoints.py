"""The driver's state, from a checkpoint in format version 1. That had a layout for each kind of search."""

import math
from typing import Any

State = dict[str, Any]


def method_in(old: State) -> str:
    """As `Job.method_name` gives it. A spline or inhibition was solved in one step, and left no state to go on from."""
    search = old["search"] if "rounds" in old else old
    name = "scan newton" if "descent" in search else "gradient" if "here" in search else "none"
    return f"{name} in rounds" if "rounds" in old else name


def upgraded(old: State) -> State:
    if "rounds" not in old:
        return _of_search(old) | {"passes": old["passes"], "num_rounds": 1, "is_done": False, "rounds": None}
    rounds = {name: old[name] for name in ("chosen_at", "kept", "parameters")}
    own = {"passes": old["passes"], "num_rounds": old["rounds"], "is_done": old["is_done"], "rounds": rounds}
    return _of_search(old["search"]) | own


def _of_search(old: State) -> State:
    return _of_newton(old) if "descent" in old else _of_gradient(old)


def _of_gradient(old: State) -> State:
    is_running = old["here"] is not None
    waiting = None
    if "scouted" in old:
        starts = [[[point], False] for point in old["starts"]] + [[[point], True] for point in old["scouted"]]
        waiting = starts[old["attempt"] + is_running :]
    best = None
    if old["best"] is not None:
        point, loss, gradient, log_likelihood = old["best"]
        best = [[point], loss, log_likelihood, float(gradient.norm()), old["best_converged"]]
    method = {name: old[name] for name in ("here", "memory", "lifted_at")}
    return {"attempt": old["attempt"], "is_running": is_running, "waiting": waiting, "best": best, "method": method}


def _of_newton(old: State) -> State:
    is_running = bool(old["descent"])
    starts: list[object] = [[start, False] for start in old["starts"]]
    if old["search_at"] >= 0:
        starts.insert(old["search_at"], None)
    best = None
    if old["best"]:
        log_decays, entries, loss, log_likelihood, gain, is_converged = old["best"]
        best = [[log_decays, entries], loss, log_likelihood, math.sqrt(2 * max(gain, 0)), is_converged]
    method = {name: old[name] for name in ("may_search", "goes_on", "descent")}
    waiting = starts[old["attempt"] + is_running :]
    return {"attempt": old["attempt"], "is_running": is_running, "waiting": waiting, "best": best, "method": method}
