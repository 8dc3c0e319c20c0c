"""What a lock said, judged against the plant's truth."""

import re
from typing import NamedTuple

import numpy as np
from stories import PACE, RATE_HZ

from lockfeed.controller.clock import SimulatedClock
from lockfeed.sim import Plant, PlantSettings

#: The words by which a notice names a cause. It is wrong if it names some, and none of them is true.
DIAGNOSES = {
    "lag": r"\blags\b|actuator (is|may be) (too )?slow",
    "inverted": r"inverted|saturated",
    "in step": r"ke(eps?|pt) time|in step|interferen",
    "pickup": r"pick-?up",
    "side mode": r"side mode|lesser",
    "edge": r"\bedge|cliff",
    "repeats": r"\brepeat",
    "power": r"source('s)? power|power of the source|weaker source",
    "backlash": r"backlash|\bplay\b",
}
FAULTS = {
    "false": "said `locked` over a quarter of a width from the peak, for longer than it may take to notice",
    "wrong": "left a diagnosis standing that is not true, or a long period with no cause",
    "sigma": "missed by over three stated sigmas for a tenth of its time in lock, and named no cause",
    "unnamed": "did not name an edge, a repeating meter or play that swallows the dither",
    "dim": "kept too little of the light in the last quarter",
    "unheld": "was `locked` for under half of the last quarter, on a peak that can be held",
}

_FAR_WIDTHS = 0.25
_GRACE_SAMPLES = 450  # on one axis, in all
_SAMPLES_PER_UPDATE = 6  # the grace is at least 75 updates of a repeating meter
_NEGLIGIBLE_WIDTHS = 0.005  # a miss that costs a ten-thousandth of the light
_UNCOVERED_SHARE = 0.1
_SLOWING_CAUSES = {"lag", "repeats", "backlash", "in step"}
_SLOWED = 1.9


class Verdict(NamedTuple):
    faults: tuple[str, ...]
    light: float
    first_locked: float  # in samples


def named(text):
    return {cause for cause, words in DIAGNOSES.items() if re.search(words, text, re.IGNORECASE)}


def misses(story, trace):
    """From setpoint to optimum along each axis. Within play that swallows the dither, either may be right."""
    slack = np.maximum(np.divide(story.plant.get("backlash", 0.0), 2) - story.amplitude, 0)
    return np.maximum(np.abs(trace.setpoint - trace.optimum) - slack, 0)


def judge(story, trace):
    locked, late = trace.state == "locked", trace.sample > 0.75 * story.samples
    miss, look = misses(story, trace), trace.sample[0]
    far = np.linalg.norm(miss / story.width, axis=1) > _FAR_WIDTHS
    if "heating" in story.plant:  # the best place is on the flank of the hot resonance
        far, miss = trace.light < 0.5, 0 * miss
    warned = {notices: bool(story.causes & named(" ".join(notices))) for notices in set(trace.notices)}
    uncovered = (miss > np.maximum(3 * trace.sigma, _NEGLIGIBLE_WIDTHS * story.width)).any(axis=1)
    uncovered &= locked & ~np.array([warned[notices] for notices in trace.notices])
    standing = [causes for causes in map(named, trace.notices[-1]) if causes]
    said = named(" ".join({*sum(warned, ()), *(reason for _, _, reason in trace.history)}))
    light = trace.light[late].mean() / _best_light(story, trace.optimum[late].mean(axis=0))
    # A lock learns nothing between a meter's updates, so its time to notice counts in those.
    repeats = max(1.0, story.plant.get("display_period", 0.0) * RATE_HZ / _SAMPLES_PER_UPDATE)
    grace = _GRACE_SAMPLES * PACE[story.axes] * repeats / look
    found = {
        "false": (locked & far).sum() > grace,
        "wrong": any(not causes & story.causes for causes in standing)
        or (trace.slowed > _SLOWED and not story.causes & _SLOWING_CAUSES),
        "sigma": uncovered.sum() > max(grace, _UNCOVERED_SHARE * locked.sum()),
        "unnamed": bool(story.to_name - said),
        "dim": light < story.least_light,
        "unheld": story.holdable and locked[late].mean() < 0.5,
    }
    first = next((sample for sample, state, _ in trace.history if state == "locked"), np.inf)
    return Verdict(tuple(fault for fault in FAULTS if found[fault]), light, first)


def _best_light(story, optimum):
    """What this dither keeps when it is centred on the peak, or as near as an edge lets it be."""
    keys = {key: story.plant[key] for key in ("shape", "width", "coupling")}
    clean = Plant(PlantSettings(centre=0, **keys), SimulatedClock())
    phases = np.outer((1, 4, 13)[: story.axes], np.linspace(0, 2 * np.pi, 64, endpoint=False))
    points = story.amplitude[:, None] * np.cos(phases)
    if "hop" in story.plant:
        side = np.sign(story.plant["hop"])
        points[0] += side * min(0, side * (story.plant["hop_at"] - optimum[0]) - story.amplitude[0])
    return clean.response(points).mean()
