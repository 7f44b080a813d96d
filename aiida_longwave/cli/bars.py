"""The engine's lines as one bar a stage, with the time left."""

import math
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import timedelta

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

NUMBER = r"\d\.\d+e[-+]\d+"
ITERATION = re.compile(rf"(.+?): (iteration (\d+), residual ({NUMBER}))(?:, tolerance ({NUMBER}))?")
KPOINT = re.compile(r"(.+?): (k-point (\d+) of (\d+).*)")
RECENT = 6  # lines from which the pace is taken


@dataclass
class Stage:
    """Its way is counted in k-points, or in decades of the residual, which falls about evenly."""

    name: str
    step: int = 0
    detail: str = ""
    start: float = 0.0
    goal: float | None = None
    marks: list[tuple[float, float]] = field(default_factory=list)  # the time of each line, and the way come by then

    def advance(self, line: re.Match[str], now: float) -> None:
        self.detail, self.step = line[2], int(line[3])
        if line.re is KPOINT:
            way, self.goal = float(self.step), float(line[4])
        else:
            way, self.goal = _decades(line[4]), _decades(line[5]) if line[5] else None
            self.start = self.start if self.marks else min(way, 0.0)
        self.marks.append((now, max(way, self.marks[-1][1]) if self.marks else way))

    def share(self) -> float | None:
        if self.goal is None:
            return None
        return min(1.0, (self.marks[-1][1] - self.start) / (self.goal - self.start)) if self.goal > self.start else 1.0

    def seconds_left(self, now: float) -> float | None:
        """None while nothing tells the pace: after the first line, and while the residual does not fall."""
        (earlier, way_then), (last, way) = self.marks[-RECENT:][0], self.marks[-1]
        if self.goal is None or way <= way_then:
            return None
        return max(0.0, (self.goal - way) * (last - earlier) / (way - way_then) - (now - last))


class Bars:
    """A job has one stage at a time. The bar of one that has ended stays as a line, so any number of them fit."""

    def __init__(self, console: Console | None = None, clock: Callable[[], float] = time.monotonic) -> None:
        self.console, self.clock = console or Console(stderr=True), clock
        self.stages: dict[int | None, Stage] = {}
        self.live: Live | None = None

    def show(self, line: str, job: int | None = None) -> None:
        found, stage = ITERATION.match(line) or KPOINT.match(line), self.stages.get(job)
        if found and (stage is None or stage.name != found[1] or stage.step >= int(found[3])):
            self.end(job, succeeded=True)
            stage = Stage(found[1])
        if found and stage:
            stage.advance(found, self.clock())
        elif line.startswith(("trying ", "computing ")):  # another run; pilots tell nothing more until they end
            self.end(job, succeeded=True)
            stage = Stage("pilots", marks=[(self.clock(), 0.0)]) if line.startswith("trying ") else None
        if not found:
            self.console.print(Text(line), soft_wrap=True)
        if stage is None:
            return
        self.stages[job] = stage
        if self.live is None:
            self.live = Live(get_renderable=self.running, console=self.console, transient=True, redirect_stdout=False)
            self.live.start(refresh=True)
            self.console.show_cursor()  # it would stay hidden if the command were killed

    def end(self, job: int | None, succeeded: bool) -> None:
        if (stage := self.stages.pop(job, None)) is None:
            return
        if not self.stages and self.live is not None:
            self.live.stop()
            self.live = None
        verdict = f"done in {_clock(self.clock() - stage.marks[0][0])}" if succeeded else "stopped"
        detail = re.sub(r"k-point \d+ of (\d+)", r"\1 k-points", stage.detail) if succeeded else stage.detail
        self.console.print(_table([(stage.name, 1.0 if succeeded else stage.share() or 0.0, verdict, detail)]))

    def end_all(self, succeeded: bool) -> None:
        for job in list(self.stages):
            self.end(job, succeeded)

    def running(self) -> Table:
        rows = []
        for stage in list(self.stages.values()):
            left = stage.seconds_left(self.clock())
            rows.append((stage.name, stage.share(), "" if left is None else f"{_clock(left)} left", stage.detail))
        return _table(rows)


def _table(rows: list[tuple[str, float | None, str, str]]) -> Table:
    table = Table.grid(padding=(0, 1))
    for width in (15, 16, 15, None):
        table.add_column(width=width, no_wrap=True)
    for name, share, time_text, detail in rows:
        bar = ProgressBar(total=None if share is None else 1.0, completed=share or 0.0)
        table.add_row(Text(name), bar, Text(time_text), Text(detail, style="dim"))
    return table


def _decades(number: str) -> float:
    return -math.log10(max(float(number), 1e-300))


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=math.ceil(min(seconds, 1e8))))
