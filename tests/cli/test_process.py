"""The command as a process of its own: signals, encodings and other people's settings."""

import os
import signal
import subprocess
import sys

import pytensor
import pytest
from checks import POOLED_LOGIT
from click.testing import CliRunner

import panelzoo
from panelzoo.cli import main
from panelzoo.workflows.studies.runners import Task, runner

# A command that is deep in compiled code, which returns a named tuple after that many rounds.
IN_A_KERNEL = """
import collections, signal, sys
import numba, numpy as np
from panelzoo.cli import commands

signal.signal(signal.SIGINT, signal.default_int_handler)
Pair = collections.namedtuple("Pair", "values count")

@numba.njit(nogil=True)
def spin(rounds):
    value = 0.5
    for _ in range(rounds):
        value = np.cos(value)
    return Pair(np.full(1, value), rounds)

exec('''
@main.command()
def work():
    spin(1)
    print(flush=True)
    while True:
        spin(int(sys.argv[1]))
''', vars(commands) | {"spin": spin})
commands.main(["work"])
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rounds", "number"),
    [(10**15, signal.SIGINT), (10**7, signal.SIGINT), (10**7, signal.SIGTERM)],
    ids=["one that never returns", "one that returns", "terminated"],
)
def test_a_signal_ends_a_kernel_with_its_own_status(rounds, number):
    with subprocess.Popen([sys.executable, "-c", IN_A_KERNEL, str(rounds)], stdout=-1, stderr=-1) as process:
        try:
            process.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.1)
            process.send_signal(number)
            assert (process.communicate(timeout=120)[1], process.returncode) == (
                b"Interrupted.\n",
                128 + number,
            )
        finally:
            process.kill()


@pytest.fixture
def files(small_table, tmp_path):
    (tmp_path / "pooled.py").write_text(POOLED_LOGIT)
    small_table.head(120).replace({"brand": {"brand1": "Łaciate"}}).to_csv(tmp_path / "data.csv", index=False)
    return [tmp_path / "pooled.py", tmp_path / "data.csv"]


@pytest.mark.slow
def test_sigterm_during_a_save_leaves_a_run_and_no_litter(files, tmp_path):
    program = """
import os, signal
from panelzoo import writing
from panelzoo.cli import main

def flush(path, saves=[]):
    if "posterior" in path.name and not saves:
        saves.append(path)
        os.kill(os.getpid(), signal.SIGTERM)

writing._flush = flush
main()
"""
    flags = ["--draws", "50000", "--chains", "1", "--tune", "10", "--no-compile", "--save-every", "0"]
    done = subprocess.run(
        [sys.executable, "-c", program, "fit", *files, "--out", tmp_path / "run", *flags], stderr=-1
    )
    assert done.returncode == 143 and b"--resume" in done.stderr, done.stderr
    assert panelzoo.load_run(tmp_path / "run").verdict.unfinished and not list(tmp_path.rglob(".*"))


@pytest.mark.slow
def test_a_narrow_encoding_and_single_precision_stop_no_command(files, tmp_path):
    environment = os.environ | {"PYTHONIOENCODING": "cp1252", "PYTENSOR_FLAGS": "floatX=float32"}
    flags = ["--out", tmp_path / "run", "--chains", "1", "--draws", "4", "--tune", "10", "--no-report"]
    for words, status, text in (
        (["check", *files], 0, rb"\u0141aciate"),
        (["fit", *files, *flags], 3, b"beta[price]"),
    ):
        done = subprocess.run(
            [sys.executable, "-m", "panelzoo", *words], env=environment, capture_output=True
        )
        assert done.returncode == status and text in done.stdout, done.stderr
    predicted = CliRunner(charset="cp1252").invoke(main, ["predict", str(tmp_path / "run"), str(files[1])])
    assert "Łaciate".encode() in predicted.stdout_bytes


def test_single_precision_is_refused_in_somebody_elses_process(files):
    with pytensor.config.change_flags(floatX="float32"), pytest.raises(panelzoo.InputError, match="floatX"):
        panelzoo.fit(*files)


def test_a_finished_task_needs_no_patience():
    with runner(None, 1, 0.0) as run:
        assert list(run([Task("sum", sum, ([1, 2],))])) == [("sum", 3)]
