"""The speed benchmark. Prints Markdown tables; each ratio comes from two processes of this run."""

import argparse
import math
import os
import sys
from collections.abc import Callable, Iterable
from functools import cache

from jobs.speed.process import Figures, measure, run
from jobs.speed.reference import PROBLEMS
from jobs.speed.shell import measure_shell

GROWTH = {
    "rows": (200, 2000),
    "datasets": (3, 30),
    "subjects": (2, 20),
    "species": (2, 4, 8),
    "changepoints": (1, 2, 4),
}
# How many fits, and any options: `nuts` makes as many draws as the baseline.
RUNS = {"smc": ["10"], "nuts": ["1", "chains=2", "draws=250"], "mle": ["3"]}
FIT_COLUMNS = ["problem", "fit", "CPU s", "times as fast", "smallest ESS", "right mode"]
FIT_COLUMNS += ["likelihood calls", "compilation s", "peak MB"]

measured = cache(measure)  # parts that need the same contender share one run of it


def table(title: str, columns: list[str], rows: Iterable[list[object]]) -> None:
    def text(value: object) -> str:
        if not isinstance(value, int | float):
            return str(value)
        return "" if math.isnan(value) else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    print(f"\n## {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(text, row))} |", flush=True)


def fit_row(problem: str, name: str, figures: Figures, against: Figures) -> list[object]:
    right = f"{figures['right']} of {figures['fits']}" if "fits" in figures else ""
    if "ok" in figures and (doubtful := figures["fits"] - figures["ok"]):
        right += f" ({doubtful} not `ok`)"
    ess, calls = (figures.get(key, math.nan) for key in ("ess", "calls"))
    speed = [figures["cpu"], against["cpu"] / figures["cpu"]]
    if "stopped_at" in figures:
        name += f", stopped at iteration {figures['stopped_at']} of 750"
    elif "stopped_at" in against:
        speed[1] = f"over {speed[1]:.3g}"
    return [problem, name, *speed, ess, right, calls, figures["compilation"], figures["peak_mb"]]


def ours(settings: argparse.Namespace, problem: str, method: str) -> Figures:
    return measured("ours", settings.data, problem, method, *RUNS[method])


def baseline_of(settings: argparse.Namespace, problem: str) -> Figures:
    return measured("baseline", settings.data, problem, settings.limit)


def fits(settings: argparse.Namespace) -> None:
    def rows() -> Iterable[list[object]]:
        for problem in settings.problems:
            baseline = baseline_of(settings, problem)
            yield fit_row(problem, "baseline", baseline, baseline)
            for method in settings.methods:
                yield fit_row(problem, f"`{method}`", ours(settings, problem, method), baseline)
            if problem == "lotka_volterra":
                anywhere = measured("modes", "smc", 40)
                yield fit_row(problem, "`smc`, simulated, tau anywhere", anywhere, baseline)

    table("Fits against the baseline", FIT_COLUMNS, rows())


def peers(settings: argparse.Namespace) -> None:
    def rows() -> Iterable[list[object]]:
        for problem in settings.problems:
            peer = measured("peer_blackjax", settings.data, problem)
            yield fit_row(problem, "BlackJAX SMC", peer, peer)
            yield fit_row(problem, "`smc`", ours(settings, problem, "smc"), peer)
        if settings.amici:
            peer = measured("peer_amici", settings.data, python=settings.amici)
            name = f"pyPESTO and AMICI ({peer['right_starts']} starts right)"
            yield fit_row("lotka_volterra", name, peer, peer)
            yield fit_row("lotka_volterra", "`mle`", ours(settings, "lotka_volterra", "mle"), peer)

    table("Fits against peers", FIT_COLUMNS, rows())


def kernel(settings: argparse.Namespace) -> None:
    figures = measured("kernel", settings.data)
    row = [figures[key] for key in ("kernel_us", "floor_us", "ratio", "largest_difference")]
    table("The kernel", ["kernel µs", "C µs", "ratio", "largest relative difference"], [row])


def constructs(_: argparse.Namespace) -> None:
    from jobs.speed.constructs import CASES, COLUMNS, compare  # which imports JAX

    table("The model file's constructs", COLUMNS, map(compare, CASES))


def shell(settings: argparse.Namespace) -> None:
    baseline = baseline_of(settings, "lotka_volterra")
    cpu, wall = baseline["whole_cpu"], baseline["whole_wall"]
    rows: list[list[object]] = [["the baseline's script", cpu, wall, 1, cpu]]
    for state, used in measure_shell(settings.data).items():
        to_table = [used["milestone_cpu"], used["milestone_wall"], cpu / used["milestone_cpu"]]
        rows.append([f"`switchray fit`, {state} cache", *to_table, used["cpu"]])
    columns = ["command", "CPU s to the table", "wall s", "times as fast", "CPU s to the exit"]
    table("From the shell", columns, rows)


def growth(_: argparse.Namespace) -> None:
    def row(axis: str, size: int) -> list[object]:
        used = measured("growth", axis, size)
        costs = [used[key] for key in ("cpu", "call_us", "compilation", "peak_mb")]
        return [axis, size, *costs, f"{used['ok']} of {used['fits']}"]

    columns = ["what grows", "size", "CPU s", "µs a likelihood", "compilation s", "peak MB", "`ok`"]
    table("Growth", columns, (row(axis, size) for axis in GROWTH for size in GROWTH[axis]))


def modes(_: argparse.Namespace) -> None:
    def row(name: str, method: str, count: int, *options: str) -> list[object]:
        found = measured("modes", method, count, *options)
        return [name, *(found[key] for key in ("fits", "right", "ok", "wrong_but_ok", "cpu"))]

    runs = [("`nuts`", "nuts", 100), ("`nuts`, plain", "nuts", 20, "recipe=plain", "chains=2")]
    columns = ["method", "datasets", "right mode", "`ok`", "wrong and `ok`", "CPU s"]
    table("Lotka-Volterra, tau anywhere", columns, (row(*each) for each in runs))


def families(settings: argparse.Namespace) -> None:
    """The other two families of method have benchmarks of their own, which print as they like."""
    for job in (["jobs.events.scaling"], ["jobs.regimes.speed", settings.data]):
        print(f"\n## {job[0]}\n\n{run([sys.executable, '-m', *job], {}).output}", flush=True)


PARTS: dict[str, Callable[[argparse.Namespace], None]] = {
    part.__name__: part
    for part in (kernel, constructs, fits, shell, peers, growth, modes, families)
}

USUAL_PARTS = ["kernel", "fits", "shell"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m jobs.speed", description=__doc__)
    parser.add_argument(
        "--data",
        default=os.environ.get("SWITCHRAY_REFERENCE_DATA"),
        help="path or URL of the published datasets (default: $SWITCHRAY_REFERENCE_DATA)",
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=USUAL_PARTS)
    parser.add_argument("--all", action="store_const", dest="parts", const=list(PARTS))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--methods", nargs="+", choices=["smc", "nuts"], default=["smc", "nuts"])
    parser.add_argument(
        "--limit", type=float, default=400, help="CPU seconds after which a baseline is stopped"
    )
    parser.add_argument("--amici", metavar="PYTHON", help="an interpreter with pyPESTO and AMICI")
    settings = parser.parse_args()
    if not settings.data and set(settings.parts) - {"constructs", "growth", "modes"}:
        parser.error("give --data, the folder of published datasets")
    if settings.data and "://" not in settings.data:
        settings.data = os.path.abspath(settings.data)
    for name in settings.parts:
        PARTS[name](settings)


if __name__ == "__main__":
    main()
