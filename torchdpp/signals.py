"""SIGTERM as an exception, so that work is saved when a scheduler ends a job, as it is on Ctrl-C."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType


class Terminated(SystemExit):
    """The process was sent SIGTERM. Uncaught, this ends it with status 143 and no traceback.

    A note added on the way up, with ``add_note``, becomes part of the message.
    """

    def __init__(self, code: int = 128 + signal.SIGTERM) -> None:
        super().__init__(code)


class _Handler:
    def __init__(self) -> None:
        self.previous, self.was_called = signal.getsignal(signal.SIGTERM), False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.was_called, error = True, sys.exception()
        while error is not None and not isinstance(error, Terminated):
            error = error.__context__
        # A scheduler and a launcher may each send one, and the second must not cut the saving short.
        if error is None:
            if callable(self.previous):
                self.previous(number, frame)
            raise Terminated


@contextmanager
def exit_on_sigterm() -> Iterator[None]:
    """Within this block SIGTERM raises `Terminated`, after calling the program's own handler if it has one.

    Blocks may be nested: the outermost prints the message and restores the handler. An error in the saving
    joins the message. Off the main thread, or where the signal is ignored, this does nothing.
    """
    handler = _Handler()
    is_taken = handler.previous in (signal.SIG_IGN, None) or isinstance(handler.previous, _Handler)
    if is_taken or threading.current_thread() is not threading.main_thread():
        yield
        return
    try:
        try:
            signal.signal(signal.SIGTERM, handler)
            yield
        except Exception as error:
            if not handler.was_called:
                raise
            stopped = Terminated()
            stopped.add_note(str(error).partition("\n")[0])
            raise stopped from error
        if handler.was_called:
            # Python drops an exception that is raised in a finalizer or in a callback from C.
            raise Terminated
    except Terminated as error:
        with suppress(OSError):
            print("; ".join(["torchdpp: stopped by SIGTERM", *getattr(error, "__notes__", [])]), file=sys.stderr)
        raise
    finally:
        signal.signal(signal.SIGTERM, handler.previous)
