import torch

from torch_spla.tracing.mapping import replayed

DRAWS = {"z": torch.randn(9, 3, dtype=torch.float64), "s": torch.randn(9, dtype=torch.float64)}


def test_a_replay_keeps_writes_through_views_and_drops_what_is_not_needed():
    def function(sites):
        x = sites["z"] * sites["s"].exp()
        x[1:].add_(sites["s"])
        (torch.ones(50, 3, dtype=x.dtype) @ x).tanh()
        return {"x": x, "twice": 2 * sites["s"]}

    mapped = replayed(function, DRAWS)
    with torch.profiler.profile() as profile:
        actual = mapped(DRAWS)
    torch.testing.assert_close(actual, torch.func.vmap(function)(DRAWS))
    names = {event.name for event in profile.events()}
    assert "aten::exp" in names and "aten::tanh" not in names


def test_a_function_that_branches_or_has_state_is_not_replayed():
    calls = iter(range(100))
    assert replayed(lambda s: {"x": s["z"] if s["s"] > 0 else -s["z"]}, DRAWS) is None
    assert replayed(lambda s: {"x": s["z"] + next(calls)}, DRAWS) is None
