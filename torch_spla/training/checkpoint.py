"""The part of a sampler's state dict that is ours: see docs/formats.md.

It sits inside the first parameter group, as distributed checkpointing drops extra top-level keys.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from ..adaptation.auto_lr import AutoLRAdapter
from ..terms.base import ProxTerm
from .groups import Group, rule_of
from .state import as_real

KEY, VERSION = "spla", 2
Layout = Sequence[tuple[str, Tensor, Sequence[ProxTerm]]]  # each parameter's name, self and terms


def _distinct_terms(layout: Layout) -> list[ProxTerm]:
    return list(dict.fromkeys(term for _, _, terms in layout for term in terms))


def _describe(p: Tensor, terms: Sequence[ProxTerm]) -> dict[str, list[Any]]:
    return {"shape": list(p.shape), "terms": [type(term).__name__ for term in terms]}


def record(seed: int, steps: int, layout: Layout, tuner: AutoLRAdapter) -> dict[str, Any]:
    """In the lowest version that holds it."""
    return {
        **({"version": 2, "tuner": tuner.state_dict()} if tuner.warmup_steps else {"version": 1}),
        "seed": seed,
        "steps": steps,
        "params": [_describe(p, terms) for _, p, terms in layout],
        "terms": [copy.deepcopy(dict(term.state_dict())) for term in _distinct_terms(layout)],
    }


def _misfit(reason: str) -> ValueError:
    return ValueError(f"state_dict does not fit this sampler: {reason}. Nothing was loaded.")


def checked(state_dict: Any, group_sizes: list[int], layout: Layout) -> dict[str, Any]:
    """Our record in `state_dict`, once all of that is known to fit."""
    try:
        groups = state_dict["param_groups"]
        saved = groups[0][KEY]
        if saved["version"] not in range(1, VERSION + 1):
            raise _misfit(
                f"it has format version {saved['version']}, and this release reads up to {VERSION}"
            )
        sizes = [len(group["params"]) for group in groups]
        if sizes != group_sizes:
            raise _misfit(f"its groups hold {sizes} parameters, and ours {group_sizes}")
        if not all(isinstance(saved[key], int) and saved[key] >= 0 for key in ("seed", "steps")):
            raise _misfit("its seed or its step count is damaged")
        if len(saved["terms"]) != len(_distinct_terms(layout)):
            raise _misfit(
                f"it has {len(saved['terms'])} terms, and we {len(_distinct_terms(layout))}"
            )
        states = parameter_states(state_dict)
        for (name, p, terms), theirs, state in zip(layout, saved["params"], states, strict=True):
            for key, ours in _describe(p, terms).items():
                if list(theirs[key]) != ours:
                    raise _misfit(f"parameter {name!r} has {key} {ours}, but had {theirs[key]}")
            for key, value in state.items():
                if value.shape != as_real(p).shape:
                    raise _misfit(f"the {key} of parameter {name!r} has shape {list(value.shape)}")
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise _misfit("it is not a whole state dict of an SPLASampler") from error
    return saved


def tuner_of(saved: Mapping[str, Any]) -> AutoLRAdapter:
    try:
        return (
            AutoLRAdapter.from_state(saved["tuner"]) if saved["version"] > 1 else AutoLRAdapter(0)
        )
    except (KeyError, TypeError, ValueError) as error:
        raise _misfit("the state of its tuning is damaged") from error


def parameter_states(state_dict: Mapping[str, Any]) -> list[Mapping[str, Tensor]]:
    ids = [index for group in state_dict["param_groups"] for index in group["params"]]
    return [state_dict["state"].get(index, {}) for index in ids]


def settings(state_dict: Mapping[str, Any], defaults: Group) -> list[Group]:
    """The saved groups as torch should load them, checked."""
    foreign = (KEY, "param_names")  # names change when a module is wrapped
    defaults = defaults | ({"auto": False} if "auto" in defaults else {})
    groups = [
        defaults | {key: value for key, value in group.items() if key not in foreign}
        for group in state_dict["param_groups"]
    ]
    for group in groups:
        rule_of(group)
    return groups


def load_terms(saved: Mapping[str, Any], layout: Layout) -> None:
    """Load every term's state, or none."""
    terms = _distinct_terms(layout)
    before = [copy.deepcopy(term.state_dict()) for term in terms]
    try:
        for term, state in zip(terms, saved["terms"], strict=True):
            term.load_state_dict(state)
    except Exception as error:
        for term, state in zip(terms, before, strict=True):
            term.load_state_dict(state)
        raise _misfit(f"a term refused its state ({error})") from error
