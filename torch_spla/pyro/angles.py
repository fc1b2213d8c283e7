"""Places the turn of each angle around its posterior, by a short pilot run."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..run.options import Options
from ..run.sampling import sample_target
from .model_target import ModelTarget
from .transforms import Turn


class _Pilot(NamedTuple):
    """Constants of the search for each angle's centre."""

    max_steps: int = 1000
    draws: int = 256
    centres: int = 32  # candidates, evenly spaced
    gain: float = 0.8  # zero stays the centre unless another has this share of its squared distance


_PILOT = _Pilot()


def _centre(draws: Tensor) -> Tensor:
    """Roughly the Frechet mean: the angle with the least mean squared arc to the draws."""
    steps = torch.arange(1, _PILOT.centres + 1).to(draws)
    centres = steps * (math.tau / _PILOT.centres) - math.pi
    least, best = torch.stack([Turn()(draws - c).square().mean(0) for c in centres]).min(0)
    return torch.where(least < _PILOT.gain * Turn()(draws).square().mean(0), centres[best], 0.0)


def with_centred_angles(build: Callable[[], ModelTarget], seed: int) -> ModelTarget:
    """The target that `build` gives, with no angle's turn cut where its posterior is."""
    target = build()
    if target.sites.angles:
        options = Options(max_steps=_PILOT.max_steps, num_samples=_PILOT.draws, progress=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the run itself will give them
            pilot = build()
            draws = sample_target(pilot, pilot.starts, options, seed)[0].get_samples()
        target.centre_angles({name: _centre(draws[name]) for name in target.sites.angles})
    return target
