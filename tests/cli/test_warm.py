"""Compiling ahead of time."""

import sys

import pytest
from helpers import run

from hawkestorch.cli import ahead, main
from hawkestorch.cli.arguments import WARMED, parse
from hawkestorch.support.compiling import NOTICE, announce

# Of other sizes than those that were warmed.
_JOB = """
import hawkestorch as ht
from hawkestorch.support.compiling import at_first_compilation

events = ht.Events([1, 1.1, 1.15, 4, 6, 6.1], [0, 1, 2, 0, 1, 2], end=9)
with at_first_compilation(lambda: print("compiled")):
    ht.fit(ht.Hawkes(3, 2), events, progress=False, accelerator="cpu")
    print("fitted")
    ht.Hawkes(3, 2, per_pair=True, backend="numba")(events)
"""


@pytest.mark.slow
def test_a_job_compiles_only_what_was_not_warmed(tmp_path):
    options = {"cwd": tmp_path, "env": {"NUMBA_CACHE_DIR": str(tmp_path)}}
    assert run(sys.executable, "-m", "hawkestorch", "warm", "newton", **options).stdout.startswith("newton: ready")
    assert run(sys.executable, "-c", _JOB, **options).stdout.split() == ["fitted", "compiled"]


@pytest.mark.slow
@pytest.mark.parametrize("part", WARMED)
def test_every_part_runs(part, capsys):
    main(["warm", part, "--nodes", "2"])
    assert capsys.readouterr().out.startswith(f"{part}: ready")


@pytest.mark.parametrize(("words", "reason"), [(["kernels"], "no part called 'kernels'"), (["--jobs", "0"], "--jobs")])
def test_bad_arguments_are_refused(words, reason, capsys):
    with pytest.raises(SystemExit):
        main(["warm", *words])
    assert reason in capsys.readouterr().err


def test_auto_says_once_that_it_compiles_and_ends_its_helpers(monkeypatch, threads, capsys):
    started = []
    warming = ahead._warming
    monkeypatch.setattr(ahead, "_warming", lambda parts: started.append(warming(parts)) or started[-1])
    threads(2)
    with ahead.compiling_ahead(parse(["fit", "--auto"])):
        assert not started
        announce()
        announce()
        assert [each.poll() for each in started] == [None]
    assert started[0].poll() is not None
    assert capsys.readouterr().err == NOTICE + "\n"
