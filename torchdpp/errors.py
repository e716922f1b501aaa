"""Exceptions. Every error that input causes is a ``ValueError`` whose message is one line."""


class InputError(ValueError):
    """An argument, a file or a config is not usable; the message names the cause."""


class MemoryLimitError(InputError):
    """The work would need more memory than :func:`torchdpp.memory_limit` allows."""


class GapError(InputError):
    """The bounds cannot be made as tight as asked; the message gives the gap that was reached."""


class ConvergenceWarning(UserWarning):
    """A fit stopped before it had both reached an optimum and met its gap."""
