"""lr="auto": what each step of warm-up does, and whether the chain then runs at its temperature.

The first half of warm-up is Adam. The second is BAOAB in units of each gradient's RMS, which goes
on being measured. After warm-up those units are frozen.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..kernels.operands import AUTO, AutoRule, Rule, Step
from ..kernels.randomness import Key, seeded
from ..kernels.updates import normal_like
from ..mcmc.auto_step import SUM_G2, SUM_V2, SUM_X2, auto_step_
from ..terms.base import ProxTerm

DEFAULT_WARMUP = 2000
ADAM_STEP, LEAST_SIZE = 0.03, 0.01  # times a tensor's RMS (at least this), or its prior's sd
# Batches heat the chain by at most STEP^2 / (1 - MOMENTUM^2), a quarter.
STEP, MOMENTUM = 0.1, 0.98
RATE = 0.01
# Adam's step starts small, to spare weights that are trained. It grows fast while the gradients
# agree more than noise would, and otherwise slowly.
_FIRST_GAIN, _GROWTH, _SLOW_STEPS = 0.01, 1.5, 500
_AGREEMENT = 2 * (1 - AUTO.adam_momentum) / (1 + AUTO.adam_momentum)
_RAMP = 0.25  # of the second half. At a mode the gradients say too little of the curvature
_REVIEW_EVERY, _MEASURE_EVERY = 4, 8
_HOT, _HOT_TENSOR, _COLD = 1.5, 3.0, 0.6

Total = Callable[[Tensor], Tensor]  # adds up a tensor over the ranks that share a parameter


@dataclass
class Record:
    """What the tuner knows of one parameter."""

    age: int = 0
    size: float = 0.0  # its RMS, rounded so that the order of a sum does not show in the draws
    heat: Any = 0.0  # the sum of its kinetic temperatures; on its device until someone asks
    readings: int = 0
    count: int = 0  # its elements, in all chains and shards
    prior: Step | None = None  # the precision of its terms
    precision: float = 0.0  # the mean of that


def _rounded_rms(squares: float, count: int) -> float:
    rms = max(math.sqrt(squares / count), LEAST_SIZE)
    return 2 ** (round(16 * math.log2(rms)) / 16) if math.isfinite(rms) else 1.0


class AutoLRAdapter:
    """Call `move` for each parameter, and then `end_step`. Parameters are known by their stream."""

    def __init__(self, warmup_steps: int) -> None:
        self.warmup_steps, self.gain = warmup_steps, _FIRST_GAIN
        self.records: dict[int, Record] = {}
        self._reviews: list[tuple[Record, Tensor]] = []

    @property
    def descent_steps(self) -> int:
        return self.warmup_steps // 2

    def move(
        self,
        x: Tensor,
        grad: Tensor | None,
        state: tuple[Tensor, Tensor],
        terms: Sequence[ProxTerm],
        rule: Rule,
        key: Key,
        shared: tuple[int, Total] | None = None,
    ) -> bool:
        """`rule.lr` multiplies the step. False if `x` was seen not to be finite."""
        record = self.records.setdefault(key.stream, Record())
        record.count, total = shared or (x.numel(), lambda sums: sums)
        if not record.age:
            squares = total(torch.linalg.vector_norm(x).square())
            record.size = _rounded_rms(float(squares), record.count)
        auto = self._rule(record, self._prior(record, x, terms, key, total), rule)
        if record.age == self.descent_steps:
            state[0].copy_(normal_like(x, key._replace(stream=-1 - key.stream)))
            state[1].clamp_min_(auto.prior)
        is_tuned = record.age >= self.warmup_steps
        record.age += 1
        measures = (is_tuned or auto.descends) and not record.age % (
            _MEASURE_EVERY if is_tuned else _REVIEW_EVERY
        )
        sums = auto_step_(x, grad, state, terms, auto, key, measures) if x.numel() else None
        if measures:
            sums = total(x.new_zeros(3) if sums is None else sums.to(x.dtype))
            if is_tuned:
                record.heat = record.heat + sums[SUM_V2] / record.count
                record.readings += 1
            else:
                self._reviews.append((record, sums))
        return sums is None or not sums.is_cpu or math.isfinite(sums[SUM_X2])

    def _prior(
        self, record: Record, x: Tensor, terms: Sequence[ProxTerm], key: Key, total: Total
    ) -> Step:
        if record.age >= self.warmup_steps:
            return 0.0
        if record.prior is None:
            # At zero, so that a resumed run finds the same.
            with seeded(key.seed, x.device):
                origin = x.new_zeros(()).expand(1, *x.shape[1:])
                prior: Any = sum(term.precision(origin) for term in terms)
            record.prior = float(prior) if not torch.as_tensor(prior).dim() else prior
            if not isinstance(record.prior, Tensor):
                record.precision = record.prior
            else:
                record.precision = float(total(record.prior.expand(x.shape).sum())) / record.count
        if record.age < self.descent_steps:
            return record.prior
        # Without a prior, an element that the data ignore must not outrun the others. The RMS of
        # a few elements can be small by chance, and a mode at zero says nothing of the scale.
        size = record.size if record.size > 1.1 * LEAST_SIZE else 1.0
        flat = min(record.count, 100) / (10 * size) ** 2
        if isinstance(record.prior, Tensor):
            return record.prior.where(record.prior > 0, flat)
        return record.prior or flat

    def _rule(self, record: Record, prior: Step, rule: Rule) -> AutoRule:
        age, descent = record.age, self.descent_steps
        momentum = MOMENTUM if rule.momentum is None else float(rule.momentum)
        if descends := age < descent:
            size = record.size * min(max(self.gain, age / _SLOW_STEPS), 1)
            size = min(size, record.precision**-0.5) if record.precision else size
            pace = float(rule.lr) * ADAM_STEP * size * min(2 * (1 - age / descent), 1)
        else:
            ramp = min((age - descent + 1) / (_RAMP * (self.warmup_steps - descent)), 1)
            pace = STEP * ramp**2 * math.sqrt(rule.lr * min((1 - momentum) / (1 - MOMENTUM), 1))
        rate = max(RATE, 1 / (age + 1)) if age < self.warmup_steps else 0.0
        heat = rule.temperature
        return AutoRule(pace, descends, rate, prior * heat, momentum, heat, rule.grad_scale)

    def end_step(self) -> None:
        """In the descent, every few steps: one read from the device."""
        if not self._reviews:
            return
        records, sums = zip(*self._reviews, strict=True)
        self._reviews = []
        table = torch.stack([part.to(sums[0]) for part in sums]).cpu().double()
        for record, squares in zip(records, table[:, SUM_X2].tolist(), strict=True):
            record.size = _rounded_rms(squares, record.count)
        if table[:, SUM_V2].sum() > _AGREEMENT * table[:, SUM_G2].sum():
            self.gain = min(self.gain * _GROWTH, 1.0)

    def temperatures(self) -> dict[int, float]:
        """Each parameter's kinetic temperature since warm-up, over the one that was asked for."""
        return {i: float(r.heat) / r.readings for i, r in self.records.items() if r.readings}

    def temperature(self) -> float | None:
        found = self.temperatures()
        counts = {stream: self.records[stream].count for stream in found}
        return sum(found[i] * counts[i] for i in found) / sum(counts.values()) if found else None

    def problems(self, names: dict[int, str]) -> list[str]:
        """A velocity forgets itself in some tens of steps, which sets these figures' noise."""

        def noise(records: Sequence[Record]) -> float:
            return 4 * math.sqrt(2 / sum(r.count * max(r.readings / 8, 1) for r in records))

        whole, found = self.temperature(), self.temperatures()
        if whole is None:
            return []
        slack = noise([self.records[stream] for stream in found])
        hottest = max(found, key=lambda i: found[i] / (1 + noise([self.records[i]])))
        is_hot = found[hottest] > _HOT_TENSOR * (1 + noise([self.records[hottest]]))
        if is_hot or not whole <= _HOT * (1 + slack):
            return [
                f"the chain runs hot: its kinetic temperature is {whole:.2g} where 1 is right, and "
                f"{found[hottest]:.2g} in {names.get(hottest, hottest)!r}. The draws are too far "
                "apart, as the gradients grew after warm-up. Make that longer."
            ]
        if whole < _COLD * (1 - slack):
            return [
                f"the chain runs cold: its kinetic temperature is {whole:.2g} where 1 is right, so "
                "the draws are too close together. Make warm-up longer."
            ]
        return []

    def state_dict(self) -> dict[str, Any]:
        records = [
            [stream, r.age, r.size, float(r.heat), r.readings, r.count]
            for stream, r in self.records.items()
        ]
        return {"warmup_steps": self.warmup_steps, "gain": self.gain, "records": records}

    @classmethod
    def from_state(cls, saved: dict[str, Any]) -> "AutoLRAdapter":
        tuner = cls(int(saved["warmup_steps"]))
        tuner.gain = float(saved["gain"])
        for stream, age, size, heat, readings, count in saved["records"]:
            fields = (int(age), float(size), float(heat), int(readings), int(count))
            tuner.records[int(stream)] = Record(*fields)
        return tuner
