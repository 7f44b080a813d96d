"""Bars on a terminal, lines in a log."""

import io
import os
import pty
import re
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
from rich.console import Console

from aiida_longwave.cli.bars import Bars
from aiida_longwave.cli.output import RANK_AND_COUNT, Progress, is_first_rank

SILICON = Path(__file__).parents[2] / "structures" / "Si.cif"


class Screen:
    def __init__(self):
        self.now, self.text = 0.0, io.StringIO()
        self.bars = Bars(Console(file=self.text, width=100), lambda: self.now)

    def say(self, seconds, line, job=None):
        self.now += seconds
        self.bars.show(line, job)

    def running(self):
        console = Console(file=io.StringIO(), width=100)
        console.print(self.bars.running())
        return console.file.getvalue()


@pytest.fixture
def screen():
    screen = Screen()
    yield screen
    screen.bars.end_all(succeeded=False)


def test_the_time_left_follows_the_fall_of_the_residual_and_the_pace_of_k_points(screen):
    for iteration in (1, 2, 3):
        screen.say(10, f"response: iteration {iteration}, residual 1.0e-0{iteration}, tolerance 1.0e-06", job=1)
    assert "0:00:30 left" in screen.running()
    assert screen.bars.stages[1].share() == pytest.approx(0.5)
    screen.say(1, "k response: k-point 1 of 9", job=2)
    screen.say(4, "k response: k-point 3 of 9", job=2)
    assert re.findall(r"(\S+) left", screen.running()) == ["0:00:25", "0:00:12"]


def test_a_stalled_stage_promises_no_time_and_is_not_shown_as_done(screen):
    for iteration, residual in enumerate(["1.0e-02", "3.0e-02", "2.0e-02"], 1):
        screen.say(10, f"response: iteration {iteration}, residual {residual}, tolerance 1.0e-06", job=1)
    assert "left" not in screen.running()
    screen.bars.end(1, succeeded=False)
    assert "stopped" in screen.text.getvalue() and "done" not in screen.text.getvalue()


def test_a_stage_that_comes_again_gets_another_bar_and_other_lines_stay_text(screen):
    for _ in range(2):
        screen.say(1, "ground state: iteration 1, residual 1.0e+00")
        screen.say(2, "ground state: iteration 2, residual 0.0e+00")
    screen.say(0, "[red]Si[/b] was reduced")
    screen.bars.end_all(succeeded=True)
    assert len(re.findall("ground state .* done in", screen.text.getvalue())) == 2
    assert "[red]Si[/b] was reduced" in screen.text.getvalue()


def test_a_log_gets_one_line_a_stage(capsys):
    progress = Progress()
    for stage in ("ground state", "response", "response"):
        for iteration in (1, 2, 3):
            progress(f"{stage}: iteration {iteration}, residual 1.0e-02")
    progress("computing 9 Ha")
    lines = ["ground state: started", "response: started", "response: started", "computing 9 Ha"]
    assert capsys.readouterr().err.splitlines() == lines


def test_a_terminal_gets_bars():
    near, far = pty.openpty()
    words = ["run", SILICON, "--protocol", "fast", "--ecut", "3", "--threads", "1", "--properties", "dielectric"]
    words.append("--no-provenance")
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(["aiida-longwave", *words], stdout=far, stderr=far, env=environment) as run:
        os.close(far)
        shown = b""
        with suppress(OSError):  # the end of a terminal's output
            while chunk := os.read(near, 65536):
                shown += chunk
    os.close(near)
    text = re.sub(r"\x1b\[[0-9;?]*\w", "", shown.decode())
    assert run.returncode == 0
    assert re.findall(r"(\w[\w ]*?) +━+ done in", text)[-4:] == ["pilots", "ground state", "k response", "response"]
    assert "response: iteration" not in text and text.rindex("done in") < text.index("Fd-3m")


@pytest.mark.parametrize(
    ("variables", "first"),
    [
        ({"PMIX_RANK": "3"}, True),
        ({"PMIX_RANK": "3", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "1"}, True),
        ({"PMIX_RANK": "3", "SLURM_STEP_NUM_TASKS": "4"}, False),
        ({"PMIX_RANK": "1", "OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "2"}, False),
        ({"PMI_RANK": "0", "PMI_SIZE": "2"}, True),
    ],
)
def test_only_a_later_rank_of_several_is_silent(monkeypatch, variables, first):
    for name in (*RANK_AND_COUNT, *RANK_AND_COUNT.values(), "SLURM_PTY_PORT"):
        monkeypatch.delenv(name, raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert is_first_rank() == first
