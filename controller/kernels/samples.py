"""One sample at a time (a first, plain version)."""

import math

import numpy as np
from numpy.typing import NDArray

from lockfeed.controller.kernels.jit import kernel

Memory = NDArray[np.float64]
AXES, METHOD, GAIN, SIGN, FRAME, TIME, HELD, COUNT, SUM, SQUARES, LEVEL, NOISE, FRAMES, GOOD = range(14)
X, TARGET, A, LOW, HIGH, RATE, STEP, OUT, C1, C2, Q, SLOPE, CURVE, MEAN = range(16, 16 + 8 * 14, 8)
WINDOW = 128


@kernel
def ask(m: Memory, axis: int) -> float:
    x = m[X + axis] + m[A + axis] * math.cos(2 * math.pi * m[RATE + axis] * (m[TIME] + 1))
    x = min(max(x, m[OUT + axis] - m[STEP + axis]), m[OUT + axis] + m[STEP + axis])
    return float(min(max(x, m[LOW + axis]), m[HIGH + axis]))


@kernel
def setpoint(m: Memory, axis: int) -> float:
    return float(m[X + axis])


@kernel
def move(m: Memory, i: int, step: float) -> None:
    if not m[HELD]:
        m[X + i] = min(max(m[X + i] + step, m[LOW + i] + m[A + i]), m[HIGH + i] - m[A + i])


@kernel
def law(m: Memory, i: int, slope: float, curve: float) -> None:
    m[SLOPE + i] = slope
    if math.isfinite(curve):
        m[CURVE + i] += (curve - m[CURVE + i]) * max(0.1, 1 / m[FRAMES])
    a, c, s = m[A + i], -m[SIGN] * m[CURVE + i], m[SIGN] * slope
    step = s / c if c > 0 else np.sign(s) * a
    m[MEAN + i] += 0.3 * (step / a - m[MEAN + i])
    if m[METHOD] == 0:
        move(m, i, min(max(0.3 * step, -a), a))
    elif m[METHOD] == 1:
        move(m, i, m[GAIN] * s * a / 2)
    elif m[METHOD] == 3:
        move(m, i, step)


@kernel
def tell(m: Memory, y: float) -> bool:
    n, frame = int(m[AXES]), int(m[FRAME])
    for i in range(n):
        m[OUT + i] = ask(m, i)
    m[TIME] += 1
    if math.isfinite(y):
        m[COUNT] += 1
        m[SUM] += y
        for i in range(n):
            phase = 2 * math.pi * m[RATE + i] * m[TIME]
            m[C1 + i] += y * math.cos(phase)
            m[C2 + i] += y * math.cos(2 * phase)
            slot = WINDOW + i * frame + int(m[TIME]) % frame
            m[Q + i] += y * math.cos(phase) - m[slot]
            m[slot] = y * math.cos(phase)
            if m[METHOD] == 2 and m[TIME] > frame:
                move(m, i, m[SIGN] * m[GAIN] * m[Q + i] / frame**2)
    if m[TIME] % frame:
        return False
    m[GOOD] = m[COUNT] == frame
    if m[GOOD]:
        m[FRAMES] += 1
        m[LEVEL] = m[SUM] / frame
        for i in range(n):
            law(m, i, 2 * m[C1 + i] / frame / m[A + i], 8 * m[C2 + i] / frame / m[A + i] ** 2)
    m[COUNT] = m[SUM] = 0
    for i in range(n):
        m[C1 + i] = m[C2 + i] = 0
    return True
