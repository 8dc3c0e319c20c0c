from typing import NamedTuple

import numpy as np
import pytest


class Trace(NamedTuple):
    asked: np.ndarray
    setpoint: np.ndarray
    state: np.ndarray

    def share(self, state, since=0):
        return np.mean(self.state[since:] == state)

    def first(self, state, since=0):
        """Samples after `since` until the state is first seen."""
        (found,) = np.nonzero(self.state[since:] == state)
        return found[0] if found.size else np.inf


def _run(seeker, plant, samples, noise=0.0, seed=0):
    """Close the loop on `plant(x, t)`, with t counting from 0 in each call."""
    asked, setpoints, states = [], [], []
    for t, error in enumerate(np.random.default_rng(seed).normal(0, noise, samples).tolist()):
        x = seeker.ask()
        seeker.tell(plant(x, t) + error)
        asked.append(x)
        setpoints.append(seeker.setpoint)
        states.append(seeker.state)
    return Trace(np.array(asked), np.array(setpoints), np.array(states, object))


@pytest.fixture(scope="session")
def run():
    return _run
