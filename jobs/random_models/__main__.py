"""Check many random models, and list each fit that is not both right and `ok`.

python -m jobs.random_models 0 300
python -m jobs.random_models 0 12 --construct regimes --method nuts --verbose
"""

import argparse
import time
from collections import Counter

from jobs.random_models.cases import random_case
from jobs.random_models.checks import Outcome, check
from jobs.random_models.constructs import CONSTRUCTS
from switchray.errors import InputError


def main() -> None:
    """The exit status is 1 if a fit was wrong or failed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("end", type=int, help="the seed to stop before")
    parser.add_argument("--construct", choices=CONSTRUCTS, help="by default they take turns")
    parser.add_argument("--method", choices=["smc", "nuts"], default="smc")
    parser.add_argument("--verbose", action="store_true", help="list the right fits too")
    settings = parser.parse_args()
    verdicts: Counter[str] = Counter()
    for seed in range(settings.first, settings.end):
        case, began = random_case(seed, settings.construct), time.perf_counter()
        try:
            outcome = check(case, settings.method)
        except InputError as error:
            outcome = Outcome("failed", f"refused: {error}")
        verdicts[outcome.verdict] += 1
        if settings.verbose or outcome.verdict != "right":
            seconds = time.perf_counter() - began
            print(f"{seed} {outcome.verdict} ({seconds:.1f} s): {case}", flush=True)
            print(f"    {outcome.message}\n" if outcome.message else "", end="", flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common()))
    raise SystemExit(bool(verdicts["wrong"] + verdicts["failed"]))


if __name__ == "__main__":
    main()
