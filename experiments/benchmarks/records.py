"""What a benchmark finds, and how each finding reads as a line of a table."""

import math
from dataclasses import dataclass
from typing import ClassVar

# Caches and the allocator may cost this factor on top of what the mathematics requires.
GROWTH_ALLOWANCE = 2
# The peak of a process cannot resolve less.
LEAST_BYTES = 1e6


@dataclass(frozen=True)
class Comparison:
    """One case beside its peer. ``target`` is the least ratio of the peer's time to ours."""

    HEADER: ClassVar = (
        *("Case", "Method", "Threads", "torchdpp", "Peer"),
        *("Times faster", "Target", "Peak memory", "Share of rate"),
    )

    case: str
    method: str
    seconds: float
    peak: float
    share: float
    rate: str
    peer: str | None = None
    peer_seconds: float | None = None
    target: float | None = None
    threads: int = 1

    @property
    def met(self) -> bool:
        return self.target is None or self.peer_seconds is None or self.peer_seconds >= self.target * self.seconds

    def cells(self) -> list[str]:
        peer, ratio = "" if self.peer is None else f"{self.peer}: not run", ""
        if self.peer_seconds is not None:
            peer, ratio = f"{self.peer}: {duration(self.peer_seconds)}", rounded(self.peer_seconds / self.seconds)
            ratio += " (a loss)" * (self.peer_seconds < self.seconds)
        target = "" if self.target is None else _verdict(rounded(self.target), self.met)
        share = f"{rounded(100 * self.share)}% {self.rate}"
        ours = [self.case, self.method, str(self.threads), duration(self.seconds)]
        return [*ours, peer, ratio, target, size(self.peak), share]


@dataclass(frozen=True)
class Spread:
    """Several comparisons with one peer and one target, as one line. Each of them must meet the target."""

    HEADER: ClassVar = ("Case", "Threads", "torchdpp", "Times faster", "Target", "Closest to the peer")

    case: str
    members: tuple[Comparison, ...]

    @property
    def met(self) -> bool:
        return all(member.met for member in self.members)

    def cells(self) -> list[str]:
        times = [member.seconds for member in self.members]
        ratios = [member.peer_seconds / member.seconds for member in self.members]
        closest = self.members[ratios.index(min(ratios))]
        return [
            self.case,
            str(closest.threads),
            f"{duration(min(times))} to {duration(max(times))}",
            f"{rounded(min(ratios))}{' (a loss)' * (min(ratios) < 1)} to {rounded(max(ratios))}",
            _verdict(rounded(closest.target), self.met),
            closest.case,
        ]


@dataclass(frozen=True)
class Figure:
    """Any other number, which may have a most that is allowed."""

    HEADER: ClassVar = ("Figure", "Measured", "At most")

    name: str
    value: float
    most: float | None = None

    @property
    def met(self) -> bool:
        return self.most is None or self.value <= self.most

    def cells(self) -> list[str]:
        return [self.name, rounded(self.value, 3), "" if self.most is None else _verdict(f"{self.most:g}", self.met)]


@dataclass(frozen=True)
class Growth:
    """A path at its usual size and at ten times that, with the factors that the mathematics requires."""

    HEADER: ClassVar = ("Path", "Time", "Factor", "Required", "Peak memory", "Required")

    path: str
    seconds: tuple[float, float]
    peaks: tuple[float, float]
    time_factor: float
    memory_factor: float

    @property
    def met(self) -> bool:
        return self._in_time and self._in_memory

    @property
    def _in_time(self) -> bool:
        return self.seconds[1] <= GROWTH_ALLOWANCE * self.time_factor * self.seconds[0]

    @property
    def _in_memory(self) -> bool:
        return not self.peaks[1] > GROWTH_ALLOWANCE * self.memory_factor * max(self.peaks[0], LEAST_BYTES)

    def cells(self) -> list[str]:
        return [
            self.path,
            " → ".join(map(duration, self.seconds)),
            rounded(self.seconds[1] / self.seconds[0]),
            _verdict(f"{self.time_factor:,g}", self._in_time),
            " → ".join(map(size, self.peaks)),
            _verdict(f"{self.memory_factor:,g}", self._in_memory),
        ]


Record = Comparison | Spread | Figure | Growth


def tables(records: list[Record]) -> str:
    """In Markdown, one for each kind of record."""
    parts = []
    for kind in (Comparison, Spread, Growth, Figure):
        if rows := [record.cells() for record in records if isinstance(record, kind)]:
            header, *lines = (f"| {' | '.join(cells)} |" for cells in (kind.HEADER, *rows))
            parts.append("\n".join([header, "|---" * len(kind.HEADER) + "|", *lines]))
    return "\n\n".join(parts)


def rounded(value: float, digits: int = 2) -> str:
    value = float(f"{value:.{digits}g}")
    return f"{value:,.0f}" if value >= 1000 else f"{value:g}"


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 0.9995 else ("ms", 1e3) if seconds >= 0.9995e-3 else ("µs", 1e6)
    return f"{rounded(seconds * scale, 3)} {unit}"


def size(count: float) -> str:
    if math.isnan(count):
        return "not measured"
    if count < LEAST_BYTES:
        return "< 1 MB"
    return f"{rounded(count / 1e9)} GB" if count >= 0.995e9 else f"{rounded(count / 1e6)} MB"


def _verdict(target: str, met: bool) -> str:
    return target if met else f"**{target}: missed**"
