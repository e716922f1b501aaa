"""The time limit of a whole fit. Lightning's own would start anew with each round, and wait for a step to end."""

from time import monotonic
from typing import Any

from pytorch_lightning.callbacks import Timer


class Deadline:
    """Runs from when it is made. ``max_time`` is as Lightning's ``Trainer`` takes it, or None for no limit."""

    def __init__(self, max_time: Any) -> None:
        self.seconds = Timer(max_time).time_remaining()
        self._start = monotonic()

    def has_passed(self) -> bool:
        return self.seconds is not None and monotonic() - self._start >= self.seconds
