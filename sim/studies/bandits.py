"""The two schemes that study 5 sets against the lock-in. Both know that demand is logistic in the price."""

import math

import numpy as np
from numpy.random import Generator

from lockfeed.controller.kernels.jit import hot_part, kernel
from lockfeed.sim.plants.physics import Array, best_price, purchase_probability
from lockfeed.sim.studies.closed_loop import HALF_PRICE, Experiment, best_revenue

PRICES = (0.0, 20.0)
TRIAL_STEPS = 1000
MODELS = 100

# The paper leaves these open. A model's odds of a sale are exp(intercept + slope * price).
_PRIOR_SPREAD = 0.1  # of each coefficient, relative to its true value
_LEARNING_RATE = 0.01  # at the first step; it falls as 1/√t
_COINS_PER_DRAW = 50  # a uniform double holds 53 random bits


@hot_part
def _offer(intercept: float, slope: float) -> float:
    """The price that a model expects to earn most."""
    return min(best_price(-intercept / slope, -1.0 / slope), PRICES[1]) if slope < 0 else PRICES[1]


def fit_logistic(prices: Array, sold: Array) -> Array:
    """The intercept and slope of greatest likelihood, by Newton's method."""
    design = np.column_stack([np.ones_like(prices), prices])
    coefficients = np.zeros(2)
    for _ in range(15):
        chance = 1 / (1 + np.exp(-design @ coefficients))
        information = design.T * (chance * (1 - chance)) @ design
        coefficients += np.linalg.solve(information, design.T @ (sold - chance))
    return coefficients


def epsilon_first(experiment: Experiment, rng: Generator) -> Array:
    """The regret of trying random prices for a while, and then keeping the fitted best."""
    prices = rng.uniform(*PRICES, TRIAL_STEPS)
    sold = rng.random(TRIAL_STEPS) < _chances(prices)
    intercept, slope = fit_logistic(prices, sold.astype(float))
    offers = np.append(prices, best_price(-intercept / slope, -1 / slope))
    losses = best_revenue() - offers * _chances(offers)
    in_trial = np.minimum(experiment.times, TRIAL_STEPS)
    regret: Array = np.append(0, losses.cumsum())[in_trial.astype(int)]
    return regret + (experiment.times - in_trial) * float(losses[-1])


def bootstrap_thompson(experiment: Experiment, rng: Generator) -> Array:
    """The regret of offering a random model's best price, and showing the outcome to a random half."""
    intercepts, slopes = np.array([[HALF_PRICE], [-1.0]]) * rng.normal(1, _PRIOR_SPREAD, (2, MODELS))
    regret = np.zeros(len(experiment.times))
    _sample_and_learn(intercepts, slopes, experiment.stride, rng, regret)
    return regret


@kernel
def _chances(prices: Array) -> Array:
    chances = np.empty(len(prices))
    for i in range(len(prices)):
        chances[i] = purchase_probability(prices[i], HALF_PRICE, 1.0)
    return chances


@hot_part
def _logistic(log_odds: float) -> float:
    """Good to 1e-7. Unlike `math.exp` it is vectorised, and the study needs a thousand million of these."""
    z = min(max(log_odds, -20.0), 20.0) * (-1.0 / 64.0)
    power = 1.0 + z * (1.0 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120)))))
    for _ in range(6):
        power *= power
    return 1.0 / (1.0 + power)


@kernel
def _sample_and_learn(intercepts: Array, slopes: Array, stride: int, rng: Generator, out: Array) -> None:
    best, regret = best_revenue(), 0.0
    shown = np.empty(MODELS)
    for t in range(1, (len(out) - 1) * stride + 1):
        model = int(rng.random() * MODELS)
        price = _offer(intercepts[model], slopes[model])
        chance = purchase_probability(price, HALF_PRICE, 1.0)
        sold = 1.0 if rng.random() < chance else 0.0
        regret += best - price * chance
        if t % stride == 0:
            out[t // stride] = regret
        for first in range(0, MODELS, _COINS_PER_DRAW):
            coins = int(rng.random() * 2.0**_COINS_PER_DRAW)
            for bit in range(_COINS_PER_DRAW):
                shown[first + bit] = (coins >> bit) & 1
        rate = _LEARNING_RATE / math.sqrt(t)
        for j in range(len(slopes)):
            step = shown[j] * rate * (sold - _logistic(intercepts[j] + slopes[j] * price))
            intercepts[j] += step
            slopes[j] += step * price
