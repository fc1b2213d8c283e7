"""`trend_filter` beside every peer: wall time until the mean and the sd are right."""

import sys

import numpy as np
from matplotlib.figure import Figure

from torch_spla.atomic import atomic_write

from . import peers, problems, race
from .report import duration, figure, table

# A peer is stopped after this many times our own time, within these seconds.
CAP, FACEBOOK_NUTS_CAPS = 40, {"NumPyro NUTS": 400}
SECONDS = (5, 60)


def _cap(name, problem, ours, patience):
    if name in ("posteriors SGLD", "Pyro NUTS"):
        return patience * SECONDS[0]
    times = FACEBOOK_NUTS_CAPS.get(name, CAP) if "facebook" in problem.name else CAP
    return patience * float(np.clip(times * ours.seconds, *SECONDS))


def _sgld_finalists(problem, cap):
    """The best of a search around the largest step that the reference allows, best first."""
    guess, trials = 0.25 / np.sqrt(np.mean(problem.sd**-4.0)), []

    def attempt(step, chains):
        peer = peers.BlackjaxSGLD(problem, float(step), chains)
        compiled = race.compile_seconds(peer)
        limit = min(
            [max(cap / 4, SECONDS[0] / 2), *(2 * t[0].seconds for t in trials if t[0].right)]
        )
        trials.append((race.race(peer, problem, 9, limit), peer, compiled))
        trials.sort(key=lambda trial: _rank(trial[0]))

    for share in (0.5, 0.25, 1, 0.125):
        attempt(share * guess, 1)
    centre = trials[0][1].step_size
    for share, chains in ((0.7, 1), (1.4, 1), (1, 8), (0.7, 8)):
        attempt(share * centre, chains)
    # One trial can pass by luck, so the best settings that passed are run with three seeds.
    return [trial[1:] for trial in trials[:2] if trial[0].right or trial is trials[0]]


def _rank(result):
    return max(race.shortfall(result.errors), 1), result.seconds


def _measure(problem, patience, only_strongest):
    for _ in range(2):  # loads the kernels
        race.ours(problem, 0)
    ours = race.median(lambda seed: race.ours(problem, seed))
    results, notes = {"`trend_filter`": ours}, {}

    def enter(peer, compiled=0):
        cap = _cap(peer.name, problem, ours, patience)
        result = race.median(lambda seed: race.race(peer, problem, seed, cap))
        note = [f"compile {duration(compiled)}"] if compiled else []
        if hasattr(peer, "chains"):
            note.append(f"step {peer.step_size:.2g}, {peer.threads * peer.chains} chains")
        print(problem.name, peer.name, *note, result, file=sys.stderr, flush=True)
        if peer.name not in results or _rank(result) < _rank(results[peer.name]):
            results[peer.name], notes[peer.name] = result, "; ".join(note)

    finalists = _sgld_finalists(problem, _cap("", problem, ours, patience))
    for finalist in finalists:
        enter(*finalist)
    enter(peers.MetropolisWithinGibbs(problem))
    if only_strongest:
        return results, notes
    enter(peers.PosteriorsSGLD(problem, finalists[0][0].step_size))
    nuts = peers.NumPyroNUTS(problem)
    enter(nuts, race.compile_seconds(nuts))
    enter(peers.PyroNUTS(problem))
    return results, notes


def _plot(measured):
    picture = Figure(figsize=(9, 3.6), layout="constrained")
    axes = picture.subplots()
    for index, name in enumerate(next(iter(measured.values()))[0]):
        results = [by_sampler[name] for by_sampler, _ in measured.values()]
        places, seconds = (
            np.arange(len(results)) + 0.14 * (index - 2.5),
            [r.seconds for r in results],
        )
        bars = axes.bar(places, seconds, 0.13, label=name.strip("`"))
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
        name: _measure(problems.load(name, options.data), options.patience, options.strongest)
        for name in names
        if name in (options.models or names)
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
