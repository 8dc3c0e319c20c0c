"""The fields of a lock's state, one record for each subject.

Positions are in the user's units. Everything else counts distance in dither amplitudes, and has the sign of
the signal turned so that the goal is always a maximum. A *frame* is the samples behind one reading.
Saved seekers hold these fields by name: one may be added, but a rename or a removal needs a new version.
"""

from typing import Any

import numpy as np

from lockfeed.controller.lock.engine_config import MAX_AXES, MAX_STARTS

PAIRS = MAX_AXES * (MAX_AXES + 1) // 2
TONES = MAX_AXES * (MAX_AXES + 1)
UNKNOWNS = 2 * MAX_AXES + PAIRS + 1  # slopes, their rates of change, curvatures, and the level
MODELS = 12
LOG_LENGTH = 8

_F, _I = np.dtype("f8"), np.dtype("i8")
_V, _IV = np.dtype((_F, (MAX_AXES,))), np.dtype((_I, (MAX_AXES,)))
_MATRIX = (_F, (MAX_AXES, MAX_AXES))


def _record(**fields: Any) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


SETTINGS = _record(
    axes=_I,
    method=_I,
    source=_I,
    sign=_F,
    gain=_F,
    adaptive=_I,
    search=_I,
    hold_samples=_I,
    capacity=_I,
    amplitude=_V,
    low=_V,
    high=_V,
    max_step=_V,
    room=_V,  # what the dither leaves of max_step
    wrap=_V,  # 0 for none
    search_low=_V,  # for the setpoint
    search_high=_V,
    cycles=_IV,  # per frame
    tones=_I,
    tone_cycles=(_I, (TONES,)),
    longest_frame=_I,
    starts=_I,
    start=(_F, (MAX_STARTS, MAX_AXES)),
)

DITHER = _record(
    frame=_I,  # samples
    block=_I,  # samples per update
    slot=_I,  # of the pending sample in its frame
    index=_IV,  # into the cosine table
    setpoint=_V,
    target=_V,  # where the setpoint is gliding to
    velocity=_V,  # per sample, to follow a steady drift between updates
    gliding=_I,
    output=_V,
    step_limit=_V,  # max_step, or less while easing into new settings
    scale=_F,  # the share of the amplitude in use
    unsettled=_I,  # samples until the actuator is where the fit assumes
    felt=_F,  # amplitudes; a smaller move leaves no trace in a reading
    settle=_I,  # samples that it takes to follow a large move
    epoch=_I,  # counts large moves; blocks asked before one are stale
)

PAPER = _record(
    cycle=_I,  # the paper's T
    slot=_I,
    missing=_I,  # slots of the ring never yet filled
    fresh=_I,  # valid samples in this cycle
    total=_V,  # Σ y cos ωt over the ring
    began=_V,  # the setpoint when the frame began
    turn=_V,  # where the setpoint last turned round
    heading=_V,
    swing=_V,  # between the last two turns
    growths=_IV,
    rail=_V,  # the side last touched
    touched=_IV,  # and when, in cycles
    crossings=_IV,
    clock=_I,
    diverged=_I,
)

FIT = _record(
    mean=_F,
    cosine=(_F, (TONES,)),
    sine=(_F, (TONES,)),
    variance=_F,  # of the residuals
    freedom=_F,
    used=_I,  # samples
    worst=_F,  # residual
    carried=_I,  # frames for which an incomplete window has been kept
)

_RATIO = _record(value=_F, count=_F)
_HUM = _record(
    mean=_F,
    last=_F,  # quadrature signals, less that mean
    before=_F,
    power=_F,  # running means of their products, with each other and with the surprise in the slope
    overlap=_F,
    first=_F,
    second=_F,
    total=_F,
    count=_F,
    run=_I,
    skill=_F,  # how much the predictions have helped of late
)
NOISE = _record(
    variance=_F,  # of one sample
    freedom=_F,
    alarm=_I,  # frames for which a second disturbed frame means that the noise has risen
    quiet=_I,  # frames in a row far quieter than expected
    spike_rate=_F,
    slope=_RATIO,  # measured variance over that of white noise
    curvature=_RATIO,
    level=_RATIO,
    quadrature=(_F, (2, MAX_AXES)),  # running means, at ω and 2ω
    hum=(_HUM, (MAX_AXES,)),
    trend=_F,  # of the level, per sample
    trend_square=_F,
    trend_count=_F,
    last_slope=_V,  # from a hardware lock-in
    last_place=_V,
    scatter=(_RATIO, (MAX_AXES,)),
)

_PHASOR = _record(
    real=_F,
    imag=_F,
    variance=_F,
    frames=_I,
    last_real=_F,
    last_imag=_F,
    line_real=_F,
    line_imag=_F,
    weight=_F,
)
PHASE = _record(
    lag=_V,  # radians at ω
    lag2=_V,  # and at 2ω
    guide=_V,  # the lag to stay near; 0 for no opinion
    doubt=_V,  # log odds that the slope's sign is wrong
    step=_V,  # the last move, and the slope and level before it
    slope_before=_V,
    level_before=_F,
    looks=_I,  # readings since
    first=(_PHASOR, (MAX_AXES,)),
    second=(_PHASOR, (MAX_AXES,)),
)

PACE = _record(
    trial_from=_I,  # the frame before it was lengthened on a suspicion
    frames=_I,  # in this leg of the climb
    origin=_V,  # where the leg began, and the level there
    level=_F,
    place=_V,  # of the last reading, and its slope
    slope=_V,
    rise=_F,
    predicted=_F,  # the rise that the slopes account for
    variance=_F,
    power=_F,  # sum of their squared signal to noise
    returning=_I,  # frames left back at the origin
    rest=_I,  # frames until the next leg
    mistakes=_I,
)

READING = _record(
    centre=_V,
    scale=_F,
    level=_F,
    level_variance=_F,
    level_wander=_F,  # the part of that variance which does not average away
    slope=_V,
    slope_variance=_V,
    in_phase=_V,  # the slope with no correction for lag
    curvature=(_F, (PAIRS,)),
    curvature_variance=(_F, (PAIRS,)),
    roughness=_F,  # a bound on the third derivative
    disturbed=_I,
    silent=_I,  # every sample was the same, and there is no noise
    askew=_I,  # much of the response is in quadrature: the lag may be wrong
    loudness=_F,  # the residuals' variance over the usual
    previous=_V,  # the centre of the reading before
    moved=_V,  # since then
    rested=_I,  # readings since the last move
    level_change=_F,
    elapsed=_I,  # updates since the reading before
    lead=_F,  # updates from the reading to where a move takes effect
)

TRACKER = _record(
    started=_I,
    position=_V,
    moved=_V,  # since the last reading used
    elapsed=_I,  # and the updates that have passed
    path=_V,  # recent net movement
    walk=_F,  # variance that the slope gains per update, over all models
    surprise=_F,  # mean square innovation of the slope
    stiffening=_F,  # log of the curvature that steps meet over that which 2ω shows
    weight=(_F, (MODELS,)),
    merged=(_F, (UNKNOWNS,)),
    merged_covariance=(_F, (UNKNOWNS, UNKNOWNS)),
    mean=(_F, (UNKNOWNS, MODELS)),
    covariance=(_F, (UNKNOWNS, UNKNOWNS, MODELS)),
)

SHAPE = _record(
    slope=_V,
    stiffness=_V,  # minus the curvature along each direction
    spread=_V,  # its standard deviation
    direction=_MATRIX,  # by row
    metric=_MATRIX,  # the size of the curvature, its doubt included
    largest=_F,
    drift=_V,  # of the peak, per update
    slope_score=_F,  # in standard deviations
    weakest_score=_F,
    strongest_score=_F,
    miss=_F,  # distance to the peak, beyond what noise explains
    uncertainty=_V,
)

_MEAN = _record(value=_F, variance=_F, count=_F)
STATION = _record(
    position=_V, frames=_I, disturbed=_I, level=_MEAN, slope=(_MEAN, (MAX_AXES,)), stiffness=_MEAN
)

CLIMB = _record(
    origin=_V,
    anchor=_V,  # where there was last evidence of a signal
    anchor_level=_F,
    anchor_variance=_F,
    width=_F,  # over which the curvature may change
    radius=_F,  # of the trust region
    bracket=_F,  # the way back to where the slope last pointed the other way
    capped=_I,
    gentle=_I,
    best=_V,
    best_level=_F,
    best_variance=_F,
    highest_level=_F,  # less its doubt
    lowest=_V,
    lowest_level=_F,  # plus its margin
    lowest_margin=_F,
    uphill=_V,  # the last clear direction of the slope
    sides=_I,  # flanks seen
    probe=_I,  # frames left
    probes=_I,  # begun since the last lock
    probe_direction=_V,
    top_level=_F,
    top_variance=_F,
    rest=_I,  # frames until the next probe
    patience=_F,
    idle=_F,  # frames without evidence
    frames=_I,
    evident=_I,  # the frame of the last evidence
    trough=_I,  # curvature of the wrong sign has been seen, with no slope
)

WATCH = _record(
    armed=_I,
    good=_V,  # the last position known to be on the peak
    proved=_V,  # where the peak was last proved, and the level then
    proved_level=_F,
    level=_F,
    mean=_F,  # over a longer time
    trend=_F,  # per update
    fresh=_I,  # the trend was learnt from the reading before
    scatter=_F,
    count=_F,
    allowance=_F,
    outdated=_I,  # the level is that under another amplitude: compare with it once, then learn afresh
    shift=_F,  # evidence that the level has changed
    stiffness=_MEAN,  # from 2ω alone
    fading=_F,  # evidence that 2ω has gone
    presence=_F,  # log odds that 2ω is still there, since the level changed
    doubt=_I,  # frames
    proved_noise=_F,  # the variance of the curvature when the peak was last proved
    buried=_F,  # samples in a row with noise that would hide a loss
    band=_F,  # single samples stay this close to the level; 0 for no check
    strays=_I,
    blind=_I,  # consecutive bad samples
)

SEARCH = _record(
    active=_I,
    origin=_V,
    lap=_I,
    radius=_F,
    index=_I,
    visits=_I,
    stage=_I,
    dwelt=_I,
    baseline=_F,
    baseline_variance=_F,
    candidate=_V,
    candidate_level=_F,
    candidate_variance=_F,
    rim=(_MEAN, (2,)),  # the level far out, to either side
    hollow=_I,
    hollow_passes=_I,
    returns=_I,  # searches that ended on a signal too weak to lock to
)

TOUR = _record(active=_I, index=_I, frames=_I, total=_F, count=_I, best=_V, best_score=_F)

STATUS = _record(
    state=_I,
    reason=_I,
    streak=_I,  # frames for which the evidence has pointed to another state
    waited=_I,  # samples in `lost`
    logged=_I,
    log_state=(_I, (LOG_LENGTH,)),
    log_reason=(_I, (LOG_LENGTH,)),
    notices=_I,  # a bit for each
    news=_I,
)

SCRATCH = _record(
    step=_V,
    pinned=_IV,
    matrix=_MATRIX,
    rows=(_F, (UNKNOWNS, MODELS)),
    first=(_F, (MODELS,)),
    second=(_F, (MODELS,)),
    misfit=(_F, (MODELS,)),
    volume=(_F, (MODELS,)),
)

LOCK = _record(
    settings=SETTINGS,
    dither=DITHER,
    paper=PAPER,
    fit=FIT,
    noise=NOISE,
    phase=PHASE,
    pace=PACE,
    reading=READING,
    shape=SHAPE,
    station=STATION,
    climb=CLIMB,
    watch=WATCH,
    search=SEARCH,
    tour=TOUR,
    status=STATUS,
    scratch=SCRATCH,
    tracker=TRACKER,
)
