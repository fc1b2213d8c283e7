"""Switches off the validation of distributions, including those that were made earlier."""

import contextlib
from collections.abc import Iterator

import pyro
from torch.distributions import Distribution

_ASKED = "_validation_was_asked_for"


class _OffUnlessAsked:
    """Stands in for `Distribution._validate_args`, and hides an instance's earlier value.

    `expand` copies the default into the instance. A prior that was expanded outside the model, as
    in a `PyroModule`, would so keep validating. `validate_args=True` inside the model still holds.
    """

    def __get__(self, instance: Distribution | None, owner: type) -> bool:
        return instance is not None and _ASKED in vars(instance)

    def __set__(self, instance: Distribution, value: bool) -> None:
        vars(instance)["_validate_args"] = value
        if value:
            vars(instance)[_ASKED] = True
        else:
            vars(instance).pop(_ASKED, None)


@contextlib.contextmanager
def validation_off() -> Iterator[None]:
    """Inside, a distribution validates only if it is made there with `validate_args=True`."""
    before = vars(Distribution)["_validate_args"]
    try:
        with pyro.validation_enabled(False):
            Distribution._validate_args = _OffUnlessAsked()  # type: ignore[assignment]
            yield
    finally:
        Distribution._validate_args = before
