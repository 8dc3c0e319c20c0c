"""Python callables, QCoDeS parameters and PyMeasure properties as instruments with one channel."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Complex, Real
from typing import Any

from lockfeed.controller.errors import InstrumentError, ReadingError, SettingsError
from lockfeed.controller.instruments.base import Input, Instrument, InstrumentSettings, Output
from lockfeed.drivers.transports.replies import check_reading, parse_number

_CHANNEL = "value"


def actuator(
    target: Any,
    attribute: str | None = None,
    *,
    readback: Callable[[], Any] | None = None,
    unit: str | None = None,
) -> Instrument[Any]:
    """An output made of a callable that takes a number, a QCoDeS parameter, or an object's `attribute`.

    A parameter or an attribute is read back if it can be; for a callable, give `readback`.
    """
    target, attribute = _resolve(target, attribute)
    if attribute is not None:
        declared = getattr(type(target), attribute, None)
        if isinstance(declared, property) and declared.fset is None:
            raise SettingsError(f"{_describe(target, attribute)} cannot be set", "Use it as a detector.")
        write, read = partial(setattr, target, attribute), partial(_get_if_readable, target, attribute)
        return _Actuator(_describe(target, attribute), write, readback or read, Output(unit or ""))
    if not _is_parameter(target):
        return _Actuator(_describe(target), target, readback, Output(unit or ""))
    if not target.settable:
        raise SettingsError(f"{_describe(target)} cannot be set", "Use it as a detector.")
    limits = getattr(target.vals, "min_value", -math.inf), getattr(target.vals, "max_value", math.inf)
    output = Output(_unit(target, unit), limits)
    return _Actuator(
        _describe(target), target.set, readback or (target.get if target.gettable else None), output
    )


def detector(source: Any, attribute: str | None = None, *, unit: str | None = None) -> Instrument[Any]:
    """An input made of a callable that returns a number, a QCoDeS parameter, or an object's `attribute`."""
    source, attribute = _resolve(source, attribute)
    if _is_parameter(source) and not source.gettable:
        raise SettingsError(f"{_describe(source)} cannot be read", "Use it as an actuator.")
    read = source if attribute is None else partial(getattr, source, attribute)
    return _Detector(_describe(source, attribute), read, Input(_unit(source, unit)))


def _resolve(target: Any, attribute: str | None) -> tuple[Any, str | None]:
    """Either a callable, or an object with the name of a plain attribute or a property."""
    if attribute is None:
        if not callable(target):
            remedy = 'For a property, give the object and the name: (source, "voltage").'
            raise SettingsError(f"{target!r} is not a function or a parameter", remedy)
        return target, None
    # Looking a property up on the object would talk to the instrument.
    if hasattr(getattr(type(target), attribute, None), "__set__"):
        return target, attribute
    if not hasattr(target, attribute):
        raise SettingsError(f"there is no {_describe(target, attribute)}", "Check its spelling.")
    member = getattr(target, attribute)
    return (member, None) if callable(member) else (target, attribute)


def _is_parameter(target: Any) -> bool:
    return all(hasattr(type(target), name) for name in ("gettable", "settable", "full_name"))


def _unit(target: Any, given: str | None) -> str:
    return given or (str(getattr(target, "unit", "")) if _is_parameter(target) else "")


def _describe(target: Any, attribute: str | None = None) -> str:
    if attribute is not None:
        return f"{type(target).__name__}.{attribute}"
    if _is_parameter(target):
        return str(target.full_name)
    return str(getattr(target, "__qualname__", type(target).__name__))


def _get_if_readable(target: Any, attribute: str) -> Any:
    try:
        return getattr(target, attribute)
    except (LookupError, AttributeError):  # how PyMeasure and Python refuse a write-only property
        return None


class _Adapter(Instrument[InstrumentSettings]):
    def __init__(self, description: str) -> None:
        super().__init__(description, InstrumentSettings())
        self._description = description

    def connect(self) -> str:
        return self._description

    def _call(self, function: Callable[..., Any], *arguments: float) -> Any:
        try:
            return function(*arguments)
        except InstrumentError:
            raise
        except Exception as error:
            problem = f"{self.name}: {self._description} raised {type(error).__name__}: {error}"
            raise InstrumentError(problem, "Check that code and its instrument.") from error

    def _number(self, value: Any) -> float:
        try:
            if isinstance(value, Complex) and not isinstance(value, Real):
                raise TypeError  # NumPy would drop the imaginary part
            return parse_number(value.strip()) if isinstance(value, str) else check_reading(float(value))
        except ReadingError as error:
            raise type(error)(f"{self.name} gave {value!r}: {error.problem}", error.remedy) from None
        except (TypeError, ValueError, OverflowError):
            problem = f"{self.name}: {self._description} gave {value!r:.60}"
            raise ReadingError(problem, "It must give one plain number.") from None


class _Actuator(_Adapter):
    def __init__(
        self, description: str, write: Callable[[float], Any], read: Callable[[], Any] | None, output: Output
    ) -> None:
        super().__init__(description)
        self._write, self._read = write, read
        self.outputs = {_CHANNEL: output}

    def write(self, channel: str, value: float) -> None:
        self._call(self._write, float(value))

    def read_output(self, channel: str) -> float | None:
        value = self._call(self._read) if self._read else None
        return None if value is None else self._number(value)

    def confirm(self) -> None:
        # Most libraries return once a command is sent. Only a reply shows that it arrived.
        if self._read:
            self._call(self._read)


class _Detector(_Adapter):
    def __init__(self, description: str, read: Callable[[], Any], channel: Input) -> None:
        super().__init__(description)
        self._read = read
        self.inputs = {_CHANNEL: channel}

    def read(self, channel: str) -> float:
        return self._number(self._call(self._read))
