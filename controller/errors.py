"""Errors meant for the user. Each names the place and the cause, and gives the remedy."""

from typing import ClassVar


class LockfeedError(Exception):
    """A failure that the user can act on; shown without a traceback."""

    exit_status: ClassVar[int] = 2

    def __init__(self, problem: str, remedy: str = "") -> None:
        super().__init__(problem, remedy)
        self.problem = problem
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.problem.rstrip('.')}. {self.remedy}" if self.remedy else self.problem


class SettingsError(LockfeedError, ValueError):
    """A setting, an argument or an input file is wrong."""


class DivergenceError(LockfeedError, ArithmeticError):
    """The chosen gain drives the setpoint away."""


class OvertakenError(LockfeedError):
    """A hold or a stop came before the command had ended."""


class RecordingError(LockfeedError):
    """A recording cannot be created, opened or exported."""


class InstrumentError(LockfeedError):
    """An instrument does not answer, or refuses. During a run the link is reopened."""

    exit_status = 3


class OutputError(InstrumentError):
    """An output does not go where it is sent, over a sound link. Reconnecting cannot help: the run ends."""


class NotHomedError(OutputError):
    """A stage does not know its position. Only the user may have it homed."""


class ReadingError(InstrumentError):
    """One reading is unusable, but the link is still in step."""


class OverloadError(ReadingError):
    """The instrument reports that its input is out of range."""


class UnderloadError(OverloadError):
    """SCPI's −9.9E37: a negative overload of a voltmeter, or darkness to a meter in decibels."""


class MinusInfinityError(UnderloadError):
    """Minus infinity in so many words, as the logarithm of zero prints."""


class NotLockedError(LockfeedError, TimeoutError):
    """A lock was required and not reached."""

    exit_status = 4
