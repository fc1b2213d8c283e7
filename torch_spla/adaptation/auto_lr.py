"""The adaptation of `lr="auto"`: a step size for each element, from its mean squared gradient.

It needs only the mini-batch gradients that a training loop computes. There are three phases:

1. Descent, the first half of warm-up. Adam (Kingma and Ba 2015) looks for a mode.
2. The second half. BAOAB runs with a diagonal preconditioner, which is still being estimated. As in
   RMSprop, it is the running mean of the squared gradient, here plus the prior's precision.
3. Sampling. The preconditioner is frozen, and the kinetic temperature is recorded.

The adapter only chooses a step's parameters. `mcmc.auto_step` takes the step, and keeps the running
mean up to date in the same pass over memory.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import torch
from torch import Tensor

from ..kernels.operands import AUTO, AutoRule, Rule, Step
from ..kernels.randomness import Key, seeded
from ..mcmc.auto_step import SUM_G2, SUM_V2, SUM_X2
from ..terms.base import ProxTerm


@dataclass(frozen=True)
class AutoLROptions:
    """The constants of the adaptation."""

    default_warmup_steps: int = 2000

    # Adam's step is this fraction of a tensor's RMS, or of its prior's sd if that is smaller.
    adam_step: float = 0.03
    min_rms: float = 0.01
    # A gain multiplies Adam's step. It starts small, so as not to damage pretrained weights.
    initial_gain: float = 0.01
    # The gain grows by this factor whenever successive gradients agree: when the mean squared
    # update is above `agreement`, which is twice what pure noise would give.
    gain_growth: float = 1.5
    agreement: float = 2 * (1 - AUTO.adam_momentum) / (1 + AUTO.adam_momentum)
    # Without agreement, the step still grows linearly to its full size over this many steps.
    adam_ramp_steps: int = 500
    descent_measure_every: int = 4

    # Mini-batch noise raises the temperature by at most step_size^2 / (1 - momentum^2), or 25%.
    step_size: float = 0.1
    momentum: float = 0.98
    # The weight of a new squared gradient in the running mean.
    averaging_rate: float = 0.01
    # Gradients at a mode understate the curvature, so BAOAB's step grows from zero over this
    # fraction of the second half of warm-up.
    ramp_fraction: float = 0.25
    sampling_measure_every: int = 8


OPTIONS = AutoLROptions()

AllReduce = Callable[[Tensor], Tensor]  # sums a tensor over the ranks that share a parameter


class StepPlan(NamedTuple):
    """What the adapter asks of one parameter's next step."""

    rule: AutoRule
    starts_baoab: bool  # the descent has just ended, so the velocity must be drawn afresh
    measures: bool  # `update` needs the sums of this step


class KineticTemperature(NamedTuple):
    """One parameter's mean squared velocity since warm-up. It is 1 at the target."""

    mean: float
    measurements: int
    elements: int


class AdapterState(TypedDict):
    """The stored form of an adapter: see docs/formats.md."""

    warmup_steps: int
    gain: float
    records: list[list[float]]


@dataclass
class _ParameterState:
    steps: int = 0
    rms: float = 0.0
    temperature_sum: float | Tensor = 0.0  # stays on the device, to avoid a synchronisation
    measurements: int = 0
    elements: int = 0  # over all chains and shards
    # A cache, which is not stored.
    prior_precision: Step | None = None
    mean_prior_precision: float = 0.0


def _rounded_rms(sum_of_squares: float, elements: int) -> float:
    """Rounded to 1/16 of an octave, so that the draws do not depend on the order of summation."""
    rms = max(math.sqrt(sum_of_squares / elements), OPTIONS.min_rms)
    return 2 ** (round(16 * math.log2(rms)) / 16) if math.isfinite(rms) else 1.0


class AutoLRAdapter:
    """Chooses the parameters of each step under `lr="auto"`. It writes to no tensor of a chain.

    In each step call `init`, `plan` and `update` for each parameter, and then `end_step` once.
    A parameter is identified by its random stream, `Key.stream`.
    """

    def __init__(self, warmup_steps: int) -> None:
        self.warmup_steps = warmup_steps
        self._gain = OPTIONS.initial_gain
        self._parameters: dict[int, _ParameterState] = {}
        self._descent_sums: list[tuple[_ParameterState, Tensor]] = []  # until `end_step`

    @property
    def descent_steps(self) -> int:
        return self.warmup_steps // 2

    def ensure_warmup(self) -> None:
        """Take the default length of warm-up, if there is none."""
        self.warmup_steps = self.warmup_steps or OPTIONS.default_warmup_steps

    def init(self, stream: int, x: Tensor, elements: int, all_reduce: AllReduce) -> None:
        """Measure the scale of a parameter before its first step. Later calls do nothing."""
        if stream not in self._parameters or not self._parameters[stream].steps:
            sum_of_squares = float(all_reduce(torch.linalg.vector_norm(x).square()))
            rms = _rounded_rms(sum_of_squares, elements)
            self._parameters[stream] = _ParameterState(rms=rms, elements=elements)

    def plan(
        self, x: Tensor, terms: Sequence[ProxTerm], rule: Rule, key: Key, all_reduce: AllReduce
    ) -> StepPlan:
        """The parameters of the next step of `x`. `rule.lr` multiplies the adapted step size."""
        state = self._parameters[key.stream]
        steps, descent_steps = state.steps, self.descent_steps
        descends = steps < descent_steps
        if steps < self.warmup_steps:
            precision = self._prior_precision(state, x, terms, key, all_reduce)
            rate = max(OPTIONS.averaging_rate, 1 / (steps + 1))
            measures = descends and (steps + 1) % OPTIONS.descent_measure_every == 0
        else:
            precision, rate = 0.0, 0.0
            measures = (steps + 1) % OPTIONS.sampling_measure_every == 0
        momentum = OPTIONS.momentum if rule.momentum is None else float(rule.momentum)
        lr, temperature = float(rule.lr), rule.temperature
        size = self._adam_step(state, lr) if descends else self._baoab_step(steps, lr, momentum)
        auto_rule = AutoRule(
            size, descends, rate, precision * temperature, momentum, temperature, rule.grad_scale
        )
        return StepPlan(auto_rule, steps == descent_steps, measures)

    def update(self, stream: int, sums: Tensor | None) -> None:
        """Count a parameter's step. If it measured, `sums` are its sums over all ranks."""
        state = self._parameters[stream]
        if sums is not None and state.steps >= self.warmup_steps:
            state.temperature_sum = state.temperature_sum + sums[SUM_V2] / state.elements
            state.measurements += 1
        elif sums is not None:
            self._descent_sums.append((state, sums))
        state.steps += 1

    def end_step(self) -> None:
        """Update the gain and each RMS from the descent's sums, in one read from the device."""
        if not self._descent_sums:
            return
        states, sums = zip(*self._descent_sums, strict=True)
        self._descent_sums = []
        table = torch.stack([row.to(sums[0]) for row in sums]).cpu().double()
        for state, sum_of_squares in zip(states, table[:, SUM_X2].tolist(), strict=True):
            state.rms = _rounded_rms(sum_of_squares, state.elements)
        if table[:, SUM_V2].sum() > OPTIONS.agreement * table[:, SUM_G2].sum():
            self._gain = min(self._gain * OPTIONS.gain_growth, 1.0)

    def _adam_step(self, state: _ParameterState, lr: float) -> float:
        """Proportional to the parameter's scale. It decays to zero in the descent's second half."""
        scale = state.rms * min(max(self._gain, state.steps / OPTIONS.adam_ramp_steps), 1)
        if state.mean_prior_precision:
            scale = min(scale, state.mean_prior_precision**-0.5)
        decay = min(2 * (1 - state.steps / self.descent_steps), 1)
        return lr * OPTIONS.adam_step * scale * decay

    def _baoab_step(self, steps: int, lr: float, momentum: float) -> float:
        """Less friction than the default needs a smaller step, for the same mini-batch heating."""
        descent_steps = self.descent_steps
        ramp_steps = OPTIONS.ramp_fraction * (self.warmup_steps - descent_steps)
        ramp = min((steps - descent_steps + 1) / ramp_steps, 1)
        relative_friction = min((1 - momentum) / (1 - OPTIONS.momentum), 1)
        return OPTIONS.step_size * ramp**2 * math.sqrt(lr * relative_friction)

    def _prior_precision(
        self,
        state: _ParameterState,
        x: Tensor,
        terms: Sequence[ProxTerm],
        key: Key,
        all_reduce: AllReduce,
    ) -> Step:
        """What is added to the squared gradient in warm-up. It bounds an element's step size."""
        if state.prior_precision is None:
            state.prior_precision = precision = _precision_at_origin(x, terms, key.seed)
            if isinstance(precision, Tensor):
                precision = float(all_reduce(precision.expand(x.shape).sum())) / state.elements
            state.mean_prior_precision = precision
        precision = state.prior_precision
        if state.steps < self.descent_steps:
            return precision
        # An element with no prior and no gradient would get an unbounded step, so its precision
        # comes from the tensor's RMS. That is trusted less for few elements, where it can be small
        # by chance, and not at all for a mode at zero.
        scale = state.rms if state.rms > 1.1 * OPTIONS.min_rms else 1.0
        fallback = min(state.elements, 100) / (10 * scale) ** 2
        if isinstance(precision, Tensor):
            return precision.where(precision > 0, fallback)
        return precision or fallback

    def kinetic_temperatures(self) -> dict[int, KineticTemperature]:
        """By stream, for the parameters that have been measured since warm-up."""
        return {
            stream: KineticTemperature(
                float(state.temperature_sum) / state.measurements,
                state.measurements,
                state.elements,
            )
            for stream, state in self._parameters.items()
            if state.measurements
        }

    def state_dict(self) -> AdapterState:
        records = [
            [stream, s.steps, s.rms, float(s.temperature_sum), s.measurements, s.elements]
            for stream, s in self._parameters.items()
        ]
        return {"warmup_steps": self.warmup_steps, "gain": self._gain, "records": records}

    @classmethod
    def from_state(cls, saved: AdapterState) -> "AutoLRAdapter":
        adapter = cls(int(saved["warmup_steps"]))
        adapter._gain = float(saved["gain"])
        for stream, steps, rms, temperature_sum, measurements, elements in saved["records"]:
            adapter._parameters[int(stream)] = _ParameterState(
                int(steps), float(rms), float(temperature_sum), int(measurements), int(elements)
            )
        return adapter


def _precision_at_origin(x: Tensor, terms: Sequence[ProxTerm], seed: int) -> Step:
    """The terms' summed precision. It is taken at zero, so that a resumed run gets the same."""
    with seeded(seed, x.device):
        origin = x.new_zeros(()).expand(1, *x.shape[1:])
        precision = sum(term.precision(origin) for term in terms)
    return precision if isinstance(precision, Tensor) and precision.dim() else float(precision)
