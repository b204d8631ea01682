"""How often the model checks doubt right models, and wrong ones, on 100 rows.

python -m jobs.prediction.model_checks [DATASETS] [WORD ...]

Words choose the cases whose names hold one of them.
"""

import sys
import zlib

import numpy as np

from jobs.prediction import generators as made
from switchray.data.read import read_datasets
from switchray.methods.table import choose_method
from switchray.spec.load import load_model

RIGHT = made.normal_cases(made.independent)
# Name -> the case, and the words by which a finding names the right edit.
CASES = {
    **{f"right, {name}": (case, "") for name, case in RIGHT.items()},
    "right, counts near 15": (made.counts(10), ""),
    "right, counts near 0.8": (made.counts(0.5), ""),
    "right, five subjects": (made.SEVERAL_SUBJECTS, ""),
    "right, filtered": (made.HIDDEN_STATE, ""),
    "right, regimes": (made.TWO_REGIMES, ""),
    **{
        f"AR(1), {name}": (case, "`autocorrelation:")
        for name, case in made.normal_cases(made.autoregressive).items()
    },
    "overdispersed, counts near 15": (made.counts(10, 3), "NegativeBinomial2"),
    "overdispersed, counts near 3": (made.counts(2, 3), "NegativeBinomial2"),
    **{f"step, {n}": (c, "change") for n, c in made.normal_cases(made.stepped).items()},
}


def main() -> None:
    count, *words = sys.argv[1:] or ["300"]
    print("| case | method | doubtful | naming the edit |\n|---|---|---|---|")
    for name, (case, edit) in CASES.items():
        if words and not any(word in name for word in words):
            continue
        model, seed = load_model(case.model), zlib.crc32(name.encode())
        method, rng = choose_method(case.method, model), np.random.default_rng(seed + 1)
        datasets = read_datasets(case.table(int(count), 100, seed), model)
        said = [str(method.fit(model, d, rng).metrics["model_check_message"]) for d in datasets]
        named = sum(edit in message for message in said) if edit else ""
        figures = f"{sum(map(bool, said))} of {count} | {named}"
        print(f"| {name} | {method.name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
