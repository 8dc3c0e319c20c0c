"""A `Seeker` as JSON.

The state is stored field by field under its name, with trailing zeros left out, so a later release can add
a field and still read the file. Floats are written in full; NaN and infinity, which JSON lacks, as text.
"""

import hashlib
import json
import math
import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lockfeed.controller.errors import SettingsError
from lockfeed.controller.lock import lock_memory
from lockfeed.controller.lock.engine import Engine, EngineConfig
from lockfeed.controller.states import LockState

FORMAT = "lockfeed.seeker"
VERSION = 1
_LARGEST_FILE = 2**30  # bytes
_NOT_SAVED = ("settings", "scratch")  # the first follows from the configuration
_REMEDY = "Give what Seeker.save or Seeker.to_json wrote."


class Saved(NamedTuple):
    engine: Engine
    scalar: bool
    samples: int
    history: Sequence[tuple[int, LockState, str]]
    notices: list[str]


def dumps(saved: Saved) -> str:
    memory = saved.engine.memory
    record = lock_memory.record_of(memory)
    content = _plain(
        {
            "config": asdict(saved.engine.config),
            "scalar": saved.scalar,
            "samples": saved.samples,
            "history": saved.history,
            "notices": saved.notices,
            "state": {name: _pack(record[name]) for name in record.dtype.names if name not in _NOT_SAVED},
            "buffers": {name: _pack(values) for name, values in lock_memory.buffers(memory).items()},
        }
    )
    return json.dumps({"format": FORMAT, "version": VERSION, "checksum": _checksum(content), **content})


def loads(text: str | bytes) -> Saved:
    content = _checked(text)
    try:
        engine = Engine(EngineConfig(**{name: _tuples(value) for name, value in content["config"].items()}))
        _unpack(lock_memory.record_of(engine.memory), content["state"])
        for name, values in lock_memory.buffers(engine.memory).items():
            _unpack(values, content["buffers"][name])
        history = [
            (int(sample), LockState(state), str(reason)) for sample, state, reason in content["history"]
        ]
        notices = [str(notice) for notice in content["notices"]]
        engine.continue_saved(history[-1][2], notices)
        return Saved(engine, bool(content["scalar"]), int(content["samples"]), history, notices)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise SettingsError(f"The saved Seeker is damaged ({error})", _REMEDY) from None


def _checked(text: str | bytes) -> dict[str, Any]:
    try:
        content = json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    except (TypeError, ValueError, RecursionError):
        raise SettingsError("This is not JSON, or it is cut short", _REMEDY) from None
    if not isinstance(content, dict) or content.pop("format", None) != FORMAT:
        raise SettingsError("This is not a saved Seeker", _REMEDY)
    if (version := content.pop("version", None)) != VERSION:
        raise SettingsError(
            f"The Seeker was saved in format version {version}, and this lockfeed reads up to {VERSION}",
            "Upgrade lockfeed.",
        )
    if content.pop("checksum", None) != _checksum(content):
        raise SettingsError(
            "The saved Seeker has been changed or damaged", "Restore an unchanged copy, then use retune()."
        )
    return content


def _checksum(content: object) -> str:
    # All numbers as floats: a database or another language may write 2.0 as 2.
    canonical = json.loads(json.dumps(content), parse_int=float, parse_float=lambda text: float(text) + 0.0)
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()[:16]


def _pack(values: Any) -> Any:
    if values.dtype.names:
        return {name: _pack(values[name]) for name in values.dtype.names}
    if values.ndim == 0:
        return values.item()
    used = [int(indices.max(initial=-1)) + 1 for indices in np.nonzero(values)]
    return values[tuple(map(slice, used))].tolist()


def _unpack(destination: Any, packed: Any) -> None:
    if destination.dtype.names:
        for name, values in packed.items():
            _unpack(destination[name], values)
        return
    values = np.array(packed, destination.dtype)
    destination[...] = 0
    if values.size:
        destination[(*map(slice, values.shape), ...)] = values


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _tuples(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_tuples, value))
    return float(value) if value in ("inf", "-inf") else value


def read(path: str | os.PathLike[str]) -> bytes:
    try:
        if os.path.getsize(path) > _LARGEST_FILE:
            raise SettingsError(f"{path} is over 1 GiB, too large to be a saved Seeker", _REMEDY)
        return Path(path).read_bytes()
    except OSError as error:
        raise SettingsError(f"Cannot read {path}: {error.strerror}", "Check the path.") from None
