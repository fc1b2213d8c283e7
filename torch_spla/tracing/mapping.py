"""Maps a function of the sites over many draws, without the work that its result does not need."""

from collections.abc import Callable

import torch

from .replay import Replay
from .tape import Ref, Sites, Tape, Untraceable, flattened, record

Function = Callable[[Sites], Sites]


def _pruned(tape: Tape) -> Tape:
    """Only the operations on which the tape's value depends."""
    needed, kept = {tape.loss.storage}, []
    for operation in reversed(tape.operations):
        if any(ref.storage in needed for ref in operation.results):
            kept.append(operation)
            arguments = flattened((*operation.args, *operation.kwargs.values()))
            needed.update(ref.storage for ref in arguments if isinstance(ref, Ref))
    return tape._replace(operations=kept[::-1])


def replayed(function: Function, x: Sites) -> Function | None:
    """`vmap(function)` from a trace at the first of the draws `x`, if it agrees at the last."""
    first, last = ({name: draws[i].contiguous() for name, draws in x.items()} for i in (0, -1))
    with torch.no_grad():
        expected = function(last)

    def joined(values: Sites) -> torch.Tensor:
        return torch.cat([part.flatten() for part in function(values).values()]).detach()

    def mapped(draws: Sites) -> Sites:
        parts = replay(draws)[0].split([part.numel() for part in expected.values()], 1)
        return {
            name: part.reshape(-1, *like.shape).to(like.dtype)
            for part, (name, like) in zip(parts, expected.items(), strict=True)
        }

    try:
        replay = Replay(_pruned(record(joined, first)))
        actual = mapped({name: draws[-2:] for name, draws in x.items()})
    except (Untraceable, RuntimeError, IndexError):
        return None
    agrees = all(torch.allclose(actual[n][-1], expected[n], 1e-4, 0) for n in expected)
    return mapped if agrees else None
