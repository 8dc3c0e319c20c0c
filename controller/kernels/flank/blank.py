"""A few frames with the dither off. What is then left at ω or 2ω, frame after frame, is no response."""

import math

from lockfeed.controller.kernels.jit import part
from lockfeed.controller.kernels.records import Fit, FlankBlank

_REPEATS = 16.0  # the squared sum of two frames' tones over their squared difference, which noise stays under
_LIKE = 4.0  # and from which another frame is worth taking
_FRAMES = 9  # with six, noise passes for a tone in one blank of a few hundred
_HARMLESS = (0.02, 0.001)  # at ω and at 2ω, as shares of the response at ω


@part
def begin_blank(blank: FlankBlank, response: float) -> None:
    blank.active, blank.frames, blank.response, blank.spiky = 1, 0, response, 0
    for tone in range(2):
        blank.same[tone] = blank.apart[tone] = 0.0


@part
def add_blank(blank: FlankBlank, fit: Fit, spiky: bool) -> bool:
    """True once it is over. `second` is then the size of what is in step at 2ω, or NaN if nothing is."""
    blank.frames += 1
    blank.spiky += spiky
    like, in_step = blank.spiky == blank.frames, blank.spiky == _FRAMES
    for tone in range(2):
        real, imag = fit.cosine[tone], fit.sine[tone]
        if blank.frames > 1:
            blank.same[tone] += (real + blank.real[tone]) ** 2 + (imag + blank.imag[tone]) ** 2
            blank.apart[tone] += (real - blank.real[tone]) ** 2 + (imag - blank.imag[tone]) ** 2
        blank.real[tone], blank.imag[tone] = real, imag
        if math.hypot(real, imag) > _HARMLESS[tone] * blank.response:
            like |= blank.same[tone] > _LIKE * blank.apart[tone]
            in_step |= blank.same[tone] > _REPEATS * blank.apart[tone]
    blank.active = blank.frames < (_FRAMES if like else 2)
    blank.second = math.hypot(fit.cosine[1], fit.sine[1]) if in_step and blank.frames == _FRAMES else math.nan
    return not blank.active
