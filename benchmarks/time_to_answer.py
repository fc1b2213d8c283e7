"""`trend_filter` beside every peer: wall time until the mean and the sd are right."""

import sys

import numpy as np
from matplotlib.figure import Figure

from torch_spla.atomic import atomic_write

from . import peers, problems, race
from .report import duration, figure, table

# A peer is stopped after this many times our own time, within these seconds.
CAP, FACEBOOK_NUTS_CAPS = 40, {"NumPyro NUTS": 500, "Pyro NUTS": 110}
SECONDS = (5, 110)


def _cap(name, problem, ours, patience):
    times = FACEBOOK_NUTS_CAPS.get(name, CAP) if "facebook" in problem.name else CAP
    return patience * float(np.clip(times * ours.seconds, *SECONDS))


def _best_sgld(problem, cap):
    """Tries steps around the largest that the reference allows, with one chain a thread or 8."""
    guess, trials = 0.25 / np.sqrt(np.mean(problem.sd**-4.0)), []
    for share, chains in ((0.5, 1), (0.25, 1), (1, 1), (0.125, 1), (None, 8)):
        step = min(trials, key=lambda t: t[0])[1].step_size if share is None else share * guess
        peer = peers.BlackjaxSGLD(problem, float(step), chains)
        compiled = race.compile_seconds(peer)
        limit = min([cap / 2, *(score[1] for score, *_ in trials if score[0] == 1)])
        result = race.race(peer, problem, 9, limit)
        trials.append(((max(race.shortfall(result.errors), 1), result.seconds), peer, compiled))
    return min(trials, key=lambda trial: trial[0])[1:]


def _peers(problem, ours, patience):
    """Each peer, ready to run, with its compile time."""
    sgld, compiled = _best_sgld(problem, _cap("", problem, ours, patience))
    yield sgld, compiled
    yield peers.PosteriorsSGLD(problem, sgld.step_size), 0
    nuts = peers.NumPyroNUTS(problem)
    yield nuts, race.compile_seconds(nuts)
    yield peers.PyroNUTS(problem), 0


def _measure(problem, patience):
    for _ in range(2):  # loads the kernels
        race.ours(problem, 0)
    ours = race.median(lambda seed: race.ours(problem, seed))
    results, notes = {"`trend_filter`": ours}, {}
    for peer, compiled in _peers(problem, ours, patience):
        cap = _cap(peer.name, problem, ours, patience)
        results[peer.name] = race.median(lambda s, p=peer, c=cap: race.race(p, problem, s, c))
        note = [f"compile {duration(compiled)}"] if compiled else []
        if hasattr(peer, "chains"):
            note.append(f"step {peer.step_size:.2g}, {peer.threads * peer.chains} chains")
        notes[peer.name] = "; ".join(note)
        print(problem.name, peer.name, results[peer.name], ours, file=sys.stderr, flush=True)
    return results, notes


def _plot(measured):
    picture = Figure(figsize=(9, 3.6), layout="constrained")
    axes = picture.subplots()
    for index, name in enumerate(next(iter(measured.values()))[0]):
        results = [found[name] for found, _ in measured.values()]
        places, seconds = np.arange(len(results)) + 0.16 * (index - 2), [r.seconds for r in results]
        bars = axes.bar(places, seconds, 0.15, label=name.strip("`"))
        axes.bar_label(bars, ["" if result.right else "↑" for result in results])
    axes.set_xticks(range(len(measured)), list(measured))
    axes.set(
        yscale="log", ylabel="seconds", title="Time to a right answer (↑: stopped, still wrong)"
    )
    picture.legend(loc="outside right center")
    return picture


def run(options):
    names = [name for name in problems.NAMES if options.data or name not in problems.NEED_DATA]
    measured = {
        name: _measure(problems.load(name, options.data), options.patience) for name in names
    }
    with atomic_write(options.out / "time_to_answer.png") as file:
        _plot(measured).savefig(file, dpi=110)
    rows = []
    for name, (results, notes) in measured.items():
        ours = results["`trend_filter`"]
        for sampler, result in results.items():
            bound = "" if result.right else "> "
            ratio = "" if result is ours else f"{bound}{figure(result.seconds / ours.seconds)}×"
            errors = "{:.3f}, {:.3f}".format(*result.errors)
            cells = [bound + duration(result.seconds), ratio, errors, notes.get(sampler, "")]
            rows.append([name if result is ours else "", sampler, *cells])
    return table(["problem", "sampler", "time", "ratio", "errors then", "notes"], rows)
