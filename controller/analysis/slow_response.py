"""Learns how a slow actuator moves the optimum of a fast one, while that optimum also drifts by itself.

    x ← x + v + g Δz        z follows the slow output u through a play b, a dead time d and a lag τ

For given b, d and τ this is linear in the optimum x, its drift v and the gain g. So each model on a grid has
its Kalman filters, one for each kind of drift, which interact. A model counts by how well it has predicted.
x is in dither amplitudes, u in spans of the slow output's limits, and time in ticks.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_SHORTEST_LAG, _LAGS = 1.0, 9
# Dead times, as shares of the longest lag, and the lags that go with each, as shares of it.
_DEAD_TIMES, _DEAD_LAGS = np.geomspace(0.016, 0.14, 6), (0.2, 1.4)
_SHAPES = _LAGS + len(_DEAD_TIMES) * len(_DEAD_LAGS)
_PLAYS = np.append(0.0, np.geomspace(1e-4, 0.05, 8))
_HISTORY = 100  # entries that span the longest dead time
# The rms change in one tick of the optimum and of its drift: from a still bench to one that is knocked.
_DRIFTS = np.array(
    [
        (1e-3, 1e-6),
        (1e-3, 1e-4),
        (0.01, 1e-5),
        (0.01, 1e-3),
        (0.04, 1e-4),
        (0.1, 1e-4),
        (0.1, 5e-3),
        (1.0, 1e-3),
    ]
)
_SWITCH = 3e-4  # the chance in a tick that the kind of drift changes
_FIRST_DRIFT = 0.1
_LEAST_SIGMA = 0.03  # a setpoint's errors last for many ticks, so its own sigma promises too much
_LEAST_WEIGHT = 1e-25  # so that a model can come back
_NEGLIGIBLE = 1e-6  # of the greatest weight
_GAIN_CHANGE = 0.02  # rms, for each amplitude that the slow output moves the optimum: few are linear
_ANYWHERE = 1e6  # the variance of an optimum that has been out of sight
_FORESIGHT = 0.3
_CAUTION = 0.9  # the quantile of the gain's size by which moves are planned


class Belief(NamedTuple):
    """What is known of the slow actuator, and where the optimum is bound."""

    doubt: float  # the chance that the gain has the other sign
    gain: float
    lag: float  # with any dead time
    safe_gain: float  # as much of the gain as comes in time, and hardly too small
    delay: float  # the mean delay of that much
    effect: float  # the most that the slow output has moved the optimum
    drift: float
    wander: float  # the rms of its random steps, in one tick
    ahead: float  # how far the optimum will yet go, even if the slow output keeps up with the drift


class SlowResponse:
    """`most_gain` is about the largest that the gain may be, and `most_play` the largest play times gain."""

    def __init__(self, position: float, most_gain: float, most_play: float) -> None:
        self._play = np.repeat(_PLAYS, _SHAPES)
        self._lag, self._dead = np.full(self._play.shape, _SHORTEST_LAG), np.zeros(self._play.shape)
        shape = len(self._lag), len(_DRIFTS)
        self._driven, self._lagged, self._lowest, self._highest = np.full((4, shape[0]), position)
        # What has come through each model's play, and until when. The latest is last.
        self._history, self._until = np.full((_HISTORY + 2, shape[0]), position), np.zeros(_HISTORY + 2)
        self._weight = np.full(shape, 1 / math.prod(shape))
        self._mean = np.zeros((3, *shape))  # x, v and g
        self._covariance = np.zeros((3, 3, *shape))
        self._widest = 1 / np.maximum(1 / most_gain, self._play[:, None] / most_play)
        for index, variance in enumerate((_ANYWHERE, _FIRST_DRIFT**2, self._widest**2)):
            self._covariance[index, index] = variance

    def expect_lags(self, longest: float) -> None:
        """Spread the grid up to this lag, before the slow output first moves."""
        dead = longest * _DEAD_TIMES
        lags = np.geomspace(_SHORTEST_LAG, longest, _LAGS), np.outer(dead, _DEAD_LAGS).ravel()
        self._lag = np.tile(np.concatenate(lags), len(_PLAYS))
        self._dead = np.tile(np.concatenate((np.zeros(_LAGS), dead.repeat(len(_DEAD_LAGS)))), len(_PLAYS))

    def advance(self, position: float, ticks: float) -> None:
        """Let time pass with the slow output at `position`. `mix` comes first."""
        self._driven = self._driven.clip(position - self._play / 2, position + self._play / 2)
        moved = (self._lagged - self._delayed(ticks)) * np.expm1(-ticks / self._lag)
        self._lagged += moved
        self._lowest, self._highest = (
            np.minimum(self._lowest, self._lagged),
            np.maximum(self._highest, self._lagged),
        )
        mean, covariance, dz = self._mean, self._covariance, moved[:, None]
        mean[0] += ticks * mean[1] + dz * mean[2]
        covariance[0] += ticks * covariance[1] + dz * covariance[2]
        covariance[:, 0] += ticks * covariance[:, 1] + dz * covariance[:, 2]
        covariance[0, 0] += ticks * _DRIFTS[:, 0] ** 2
        covariance[1, 1] += np.minimum(ticks * _DRIFTS[:, 1] ** 2, _FIRST_DRIFT**2)
        covariance[2, 2] += (_GAIN_CHANGE * mean[2]) ** 2 * np.minimum(np.abs(mean[2] * dz), 1)

    def _delayed(self, ticks: float) -> Array:
        """Note what has passed the play in these ticks, and give what comes out of the dead time."""
        history, until = self._history, self._until
        if until[-1] - until[-2] >= self._dead.max() / _HISTORY:
            history[:-1], until[:-1] = history[1:], until[1:]
        history[-1], until[-1] = self._driven, until[-1] + ticks
        rows = until.searchsorted(until[-1] - self._dead)
        return np.asarray(history[rows, np.arange(len(rows))])

    def mix(self) -> None:
        """Each kind of drift starts, with a small chance, from what all of its model believe."""
        total = self._weight.sum(axis=1, keepdims=True)
        share = self._weight / total
        apart = (share * self._mean).sum(axis=-1, keepdims=True) - self._mean
        spread = apart[:, None] * apart
        pooled = (share * (self._covariance + spread)).sum(axis=-1, keepdims=True)
        arriving = _SWITCH / len(_DRIFTS)
        share = (1 - _SWITCH) * share + arriving
        new = arriving / share
        self._mean += new * apart
        self._covariance += new * (pooled - self._covariance + (1 - new) * spread)
        self._weight = share * np.maximum(total, _LEAST_WEIGHT)

    def lose_sight(self) -> None:
        """The next optimum may lie anywhere, and says nothing about the gain."""
        self._covariance[0], self._covariance[:, 0] = 0.0, 0.0
        self._covariance[0, 0] = _ANYWHERE

    def observe(self, optimum: float, sigma: float, *, settled: bool = False) -> None:
        """Once the slow output has `settled`, a curving drift must not pass for the tail of a long lag."""
        before = self._weight.sum(axis=1, keepdims=True)
        column = self._covariance[0].copy()
        variance = column[0] + max(sigma, _LEAST_SIGMA) ** 2
        surprise = optimum - self._mean[0]
        self._mean += column * (surprise / variance)
        self._covariance -= column[:, None] * (column / variance)
        fit = -0.5 * (surprise**2 / variance + np.log(variance))
        self._weight *= np.exp(np.maximum(fit - fit.max(), -200.0))
        if settled:
            self._weight *= before / self._weight.sum(axis=1, keepdims=True)
        self._weight /= self._weight.sum()

    def belief(self, reach: float) -> Belief:
        """Looking ahead no further than the drift takes to cover a part of `reach`.

        A great gain behind a long lag looks at first like a small one behind a short lag. They agree on that
        much of the future, and that is all there is time for.
        """
        sigma = np.sqrt(np.maximum(self._covariance[2, 2], 1e-12))
        # The filters begin with even chances for all gains, and these weights make that all decades.
        weight = self._weight * self._widest / (np.abs(self._mean[2]) + sigma)
        model, kind = np.nonzero(weight >= _NEGLIGIBLE * weight.max())
        (_, drift, gain), sigma, weight = self._mean[:, model, kind], sigma[model, kind], weight[model, kind]
        weight /= weight.sum()

        def quantile(values: Array, share: float = 0.5, weights: NDArray[Any] = weight) -> float:
            order = values.argsort()
            return float(values[order[weights[order].cumsum().searchsorted(share)]])

        # The logistic curve stands in for the normal one, with tails that forgive a model's errors.
        rising = float((weight * (1 + np.tanh(0.85 * gain / sigma))).sum() / 2)
        mean_drift, lag, dead = float((weight * drift).sum()), self._lag[model], self._dead[model]
        arrived = -np.expm1(-_FORESIGHT * reach / max(abs(mean_drift), 1e-9) / lag)
        under_way = (self._driven - self._lagged)[model]
        return Belief(
            doubt=min(rising, 1 - rising),
            gain=quantile(gain),
            lag=quantile(self._dead + self._lag, weights=np.bincount(model, weight, len(self._lag))),
            safe_gain=math.copysign(quantile((np.abs(gain) + sigma) * arrived, _CAUTION), rising - 0.5),
            delay=quantile(dead + lag * arrived),
            effect=quantile(np.abs(gain) * (self._highest - self._lowest)[model]),
            drift=mean_drift,
            wander=quantile(_DRIFTS[:, 0], weights=np.bincount(kind, weight, len(_DRIFTS))),
            ahead=quantile(arrived * (gain * under_way + drift * (dead + lag))),
        )
