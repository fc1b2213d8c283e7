"""The least bulk ESS per CPU second on centred hierarchies, beside NumPyro's NUTS on both forms."""

from . import hierarchy_models, rates
from .report import chosen, duration, figure, table, worst
from .worker import worker

QUICK_SECONDS = 5  # a slower run gets one seed
HEADER = [
    "model",
    "our time",
    "our ESS/s",
    "NUTS",
    "non-centred NUTS",
    "over NUTS",
    "over non-centred",
    "our errors",
    "NUTS's",
    "non-centred NUTS's",
    "notes",
]
COMPARISONS = (
    "ESS/s, over NUTS on the same centred form",
    "ESS/s, over NUTS on the non-centred form",
)


def _errors(runs):
    verdict = "right" if all(run.right for run in runs) else "wrong"
    return f"{worst([run.errors for run in runs])} ({verdict})"


def _race(name, folder, call_ours, call_nuts):
    """The model's row, and its two ratios."""

    def runs_of(call, *args):
        return rates.repeated(
            lambda seed: rates.Run(**call("run", name, folder, *args, seed)), QUICK_SECONDS
        )

    first = rates.Run(**call_ours("run", name, folder, 0))  # compiles
    later = runs_of(call_ours)
    sides = {"ours": [first, *later], "NUTS": runs_of(call_nuts, True)}
    if hierarchy_models.EFFECTS[name]:
        sides["non-centred"] = runs_of(call_nuts, False)
    for runs in sides.values():
        for run in runs:
            run.errors, run.right = hierarchy_models.judge(name, run.draws, folder)

    forms = sides["NUTS"], sides.get("non-centred", sides["NUTS"])
    rate, right = rates.rate(later)[0], all(run.right for run in sides["ours"])
    peers = [rates.rate(runs) for runs in forms]
    ratios = [rates.lead(rate / theirs, right, sound) for theirs, sound in peers]
    row = [
        name,
        duration(max(run.seconds for run in later)),
        *map(figure, (rate, peers[0][0], peers[1][0])),
        *(f"{figure(ratio)}×" for ratio in ratios),
        *map(_errors, (sides["ours"], *forms)),
        "; ".join(rates.notes(sides)),
    ]
    return row, ratios


def run(options):
    names = chosen(options.models, hierarchy_models.MODELS)
    if not options.data:
        return "Skipped: these models need `posteriordb/` in `--data`."
    rows, ratios = [], {}
    print(table(HEADER, []), flush=True)
    with worker("pyro_run") as call_ours, worker("nuts_run") as call_nuts:
        for name in names:
            row, ratios[name] = _race(name, str(options.data.resolve()), call_ours, call_nuts)
            print(table(HEADER, [row]).splitlines()[-1], flush=True)
            rows.append(row)
    means = rates.means(f"over {len(ratios)} of the four models", COMPARISONS, ratios)
    return f"{table(HEADER, rows)}\n\n{means}"
