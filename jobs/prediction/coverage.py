"""How often a forecast's 95% band holds the 20 values that follow 200 fitted ones.

python -m jobs.prediction.coverage [DATASETS] [WORD ...]

Words choose the cases whose names hold one of them.
"""

import sys
import warnings
import zlib

import switchray
from jobs.prediction import generators as made

FITTED, AHEAD = 200, 20
NORMAL = made.normal_cases(made.independent)
CASES = {
    "independent, line": NORMAL["line"],
    "independent, decay": NORMAL["decay"],
    "independent, change": NORMAL["change"]._replace(method="smc"),
    "filtered": made.HIDDEN_STATE,
    "filtered, from its priors": made.HIDDEN_STATE_FROM_PRIORS,
    "regimes": made.TWO_REGIMES,
}


def main() -> None:
    count, *words = sys.argv[1:] or ["300"]
    warnings.simplefilter("ignore", UserWarning)  # of the few fits that are doubtful by chance
    print("| case | all 20 rows | first row | last row | doubtful | rests on its prior |")
    print("|---" * 6 + "|")
    for name, case in CASES.items():
        if words and not any(word in name for word in words):
            continue
        table = case.table(int(count), FITTED + AHEAD, zlib.crc32(name.encode()))
        fits = switchray.fit(case.model, table[table["time"] < FITTED], case.method)
        future = table[table["time"] >= FITTED]
        found = switchray.predict(fits, data=future, draws=512)["table"].to_dataset()
        bands = found.to_dataframe().query("kind == 'observation'")
        y = future["y"].to_numpy()
        inside = ((bands["lower"] <= y) & (y <= bands["upper"])).to_numpy().reshape(-1, AHEAD)
        shares = inside.mean(axis=1), inside[:, 0], inside[:, -1]
        cells = (f"{100 * s.mean():.1f} ± {100 * s.std() / len(s) ** 0.5:.1f}%" for s in shares)
        doubtful = int((fits["fits"]["model_check"] == "doubtful").sum())
        on_prior = sum("rests on its prior" in each for each in fits["fits"]["message"].values)
        print(f"| {name} | {' | '.join(cells)} | {doubtful} | {on_prior} |", flush=True)


if __name__ == "__main__":
    main()
