"""The least bulk ESS per CPU second on ten small Pyro models, beside nutpie with PyMC."""

import math

from . import models, rates, scoring
from .report import chosen, figure, table, worst
from .worker import worker

# The diagonal mass matrix is stopped at this multiple of the low-rank one's time.
CAP_RATIO, LEAST_CAP_SECONDS = 5, 3
HEADER = [
    "model",
    "our ESS/s",
    "nutpie",
    "low-rank nutpie",
    "over the better",
    "our errors",
    "nutpie's",
    "notes",
]
COMPARISONS = ("ESS/s, over the better of diagonal and low-rank nutpie",)


def _nutpie_runs(call, name, low_rank, cap):
    def run_with(seed):
        record = call("run", name, low_rank, seed, cap)
        return record and rates.Run(**record)

    return rates.repeated(run_with)


def _race(name, folder, patience, call_ours, call_nutpie):
    """The model's row, and its ratio."""
    data, reference = models.load(name, folder)[1], scoring.published(name, folder)
    call_nutpie("prepare", name, {key: x.numpy() for key, x in data.items()})
    first = rates.Run(**call_ours("run", name, folder, 0))  # compiles
    later = rates.repeated(lambda seed: rates.Run(**call_ours("run", name, folder, seed)))
    low_rank = _nutpie_runs(call_nutpie, name, True, math.inf)
    cap = patience * max(LEAST_CAP_SECONDS, CAP_RATIO * low_rank[0].seconds)
    diagonal = _nutpie_runs(call_nutpie, name, False, cap)
    sides = {"ours": [first, *later], "nutpie": diagonal, "low-rank": low_rank}
    for side, runs in sides.items():
        for run in runs:
            run.errors, run.right = scoring.judge(run.draws, reference, data, side != "ours")

    rate, right = rates.rate(later)[0], all(run.right for run in sides["ours"])
    peers = [rates.rate(runs) if runs else None for runs in (diagonal, low_rank)]
    theirs, sound = rates.better(filter(None, peers))
    ratio = rates.lead(rate / theirs, right, sound)
    row = [
        name,
        figure(rate),
        *(figure(peer[0]) if peer else "stopped" for peer in peers),
        f"{figure(ratio)}×",
        *(worst([run.errors for run in runs]) for runs in (sides["ours"], diagonal + low_rank)),
        "; ".join(rates.notes(sides)),
    ]
    return row, [ratio]


def run(options):
    names, python = (
        chosen(options.models, models.RACE),
        options.nutpie.absolute() / "bin" / "python",
    )
    if not options.data:
        return "Skipped: these models need `posteriordb/` in `--data`."
    if not python.exists():
        raise SystemExit(
            f"--nutpie: {options.nutpie} is not an environment; `make nutpie` builds one"
        )
    folder, rows, ratios = str(options.data.resolve()), [], {}
    print(table(HEADER, []), flush=True)
    with worker("pyro_run") as call_ours, worker("nutpie_run", python) as call_nutpie:
        for name in names:
            row, ratios[name] = _race(name, folder, options.patience, call_ours, call_nutpie)
            print(table(HEADER, [row]).splitlines()[-1], flush=True)
            rows.append(row)
    means = rates.means(f"over {len(ratios)} of the race's ten models", COMPARISONS, ratios)
    return f"{table(HEADER, rows)}\n\n{means}"
