"""What a sampler adds to torch's state dict, and the checks before loading: see docs/formats.md.

The record sits in the first parameter group, as distributed checkpoints drop extra top-level keys.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import TypedDict

from torch import Tensor
from torch.optim.optimizer import StateDict

from ..adaptation.auto_lr import AdapterState, AutoLRAdapter
from ..terms.base import ProxTerm
from .groups import Group, rule_of
from .registry import Layout
from .state import as_real

KEY, VERSION = "spla", 2


class SamplerRecord(TypedDict, total=False):
    """What is stored under `KEY`. Version 1 has no "tuner", which is the adapter's state."""

    version: int
    tuner: AdapterState
    seed: int
    steps: int
    params: list[dict[str, Sequence[int | str]]]
    terms: list[StateDict]


def _distinct_terms(layout: Layout) -> list[ProxTerm]:
    return list(dict.fromkeys(term for _, _, terms in layout for term in terms))


def _describe(p: Tensor, terms: Sequence[ProxTerm]) -> dict[str, Sequence[int | str]]:
    return {"shape": list(p.shape), "terms": [type(term).__name__ for term in terms]}


def make_record(seed: int, steps: int, layout: Layout, adapter: AutoLRAdapter) -> SamplerRecord:
    """The record, in the lowest format version that can hold it."""
    record = SamplerRecord(version=1)
    if adapter.warmup_steps:
        record = SamplerRecord(version=2, tuner=adapter.state_dict())
    record["seed"], record["steps"] = seed, steps
    record["params"] = [_describe(p, terms) for _, p, terms in layout]
    record["terms"] = [copy.deepcopy(dict(term.state_dict())) for term in _distinct_terms(layout)]
    return record


def _mismatch(reason: str) -> ValueError:
    return ValueError(f"state_dict does not fit this sampler: {reason}. Nothing was loaded.")


def validated_record(
    state_dict: StateDict, group_sizes: list[int], layout: Layout
) -> SamplerRecord:
    """The record in `state_dict`. Raises ValueError unless its groups, shapes and terms fit."""
    try:
        groups = state_dict["param_groups"]
        record = groups[0][KEY]
        if record["version"] not in range(1, VERSION + 1):
            raise _mismatch(
                f"it has format version {record['version']}, and this release reads up to {VERSION}"
            )
        sizes = [len(group["params"]) for group in groups]
        if sizes != group_sizes:
            raise _mismatch(f"its groups hold {sizes} parameters, and ours {group_sizes}")
        if not all(isinstance(record[key], int) and record[key] >= 0 for key in ("seed", "steps")):
            raise _mismatch("its seed or its step count is damaged")
        if len(record["terms"]) != len(_distinct_terms(layout)):
            raise _mismatch(
                f"it has {len(record['terms'])} terms, and we {len(_distinct_terms(layout))}"
            )
        states = parameter_states(state_dict)
        for (name, p, terms), theirs, state in zip(layout, record["params"], states, strict=True):
            for key, ours in _describe(p, terms).items():
                if list(theirs[key]) != ours:
                    raise _mismatch(f"parameter {name!r} has {key} {ours}, but had {theirs[key]}")
            for key, value in state.items():
                if value.shape != as_real(p).shape:
                    raise _mismatch(
                        f"the {key} of parameter {name!r} has shape {list(value.shape)}"
                    )
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise _mismatch("it is not a whole state dict of an SPLASampler") from error
    return record


def restored_adapter(record: SamplerRecord) -> AutoLRAdapter:
    if record["version"] == 1:
        return AutoLRAdapter(0)
    try:
        return AutoLRAdapter.from_state(record["tuner"])
    except (KeyError, TypeError, ValueError) as error:
        raise _mismatch("the state of its tuning is damaged") from error


def parameter_states(state_dict: StateDict) -> list[Mapping[str, Tensor]]:
    """The saved tensors of each parameter, in the order of the groups."""
    ids = [index for group in state_dict["param_groups"] for index in group["params"]]
    return [state_dict["state"].get(index, {}) for index in ids]


def restored_groups(state_dict: StateDict, defaults: Group, own: Sequence[Group]) -> list[Group]:
    """The saved groups' settings, checked, with the parameters and names of the groups `own`."""
    skipped = (KEY, "param_names")  # names change when a module is wrapped
    defaults = defaults | ({"auto": False} if "auto" in defaults else {})
    groups = []
    for saved, present in zip(state_dict["param_groups"], own, strict=True):
        group = defaults | {key: value for key, value in saved.items() if key not in skipped}
        rule_of(group)  # raises if a setting is invalid
        group.update({key: present[key] for key in ("params", "param_names") if key in present})
        groups.append(group)
    return groups


def load_terms(record: SamplerRecord, layout: Layout) -> None:
    """Load every term's state. If one fails, put them all back and raise ValueError."""
    terms = _distinct_terms(layout)
    before = [copy.deepcopy(term.state_dict()) for term in terms]
    try:
        for term, state in zip(terms, record["terms"], strict=True):
            term.load_state_dict(state)
    except Exception as error:
        for term, state in zip(terms, before, strict=True):
            term.load_state_dict(state)
        raise _mismatch(f"a term refused its state ({error})") from error
