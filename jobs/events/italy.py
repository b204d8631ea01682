"""COVID-19 in Italy: compare models A and B in three phases, and plot R0 by region.

python -m jobs.events.italy [FILE] [--out FOLDER]

FILE is a path or URL of the regional table of the Dipartimento della Protezione Civile.
"""

import argparse
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from jobs.events.runs import show, submit

PUBLIC_FILE = (
    "https://raw.githubusercontent.com/pcm-dpc/COVID-19/master/"
    "dati-regioni/dpc-covid19-ita-regioni.csv"
)
MODELS = {"regional_epidemic": "A", "italy_model_b.yaml": "B"}


def r0_plot(r0: pd.DataFrame) -> Figure:
    """One panel for each phase: `lla`, which here is the closed form, beside `em`."""
    closed_form = r0[r0["method"] == "lla"]
    regions = closed_form.groupby("region")["estimate"].last().sort_values().index
    figure = Figure(figsize=(11, 6), layout="constrained")
    panels = figure.subplots(1, r0["window"].nunique(), sharex=True, sharey=True)
    for axes, (window, phase) in zip(panels, r0.groupby("window"), strict=True):
        lla, em = (
            phase[phase["method"] == m].set_index("region").loc[regions] for m in ("lla", "em")
        )
        axes.axvline(1, color="0.6", linewidth=1)
        axes.hlines(regions, lla["lower"], lla["upper"], color="C0")
        axes.plot(lla["estimate"], regions, "o", color="C0", label="lla, with its 95% interval")
        axes.plot(em["estimate"], regions, "x", color="C1", label="em")
        axes.set(title=window, xlabel="R0", xscale="log", xlim=(0.15, 20))
        axes.set_xticks([0.25, 0.5, 1, 2, 4, 8], ["0.25", "0.5", "1", "2", "4", "8"])
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(axis="y", color="0.93")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", default=PUBLIC_FILE)
    parser.add_argument("--out", type=Path, default=Path("runs/italy"))
    given = parser.parse_args()
    file = given.file if "://" in given.file else Path(given.file).resolve()
    summary, fits = (
        table.assign(model=table["model"].map(MODELS))
        for table in submit("italy", given.out, [f"data.file={file}"])
    )
    for column in ("bic", "dispersion", "clipped", "iterations"):
        table = fits.pivot(index=["method", "model"], columns="window", values=column)
        if column == "bic":
            table = table.assign(sum=table.sum(axis=1)).map("{:.1f}".format)
        show(column, table)

    r0 = summary[(summary["model"] == "B") & summary["parameter"].str.startswith("R0[")]
    r0 = r0.assign(region=r0["parameter"].str[3:-1])
    by_region = r0[r0["method"] == "lla"].pivot(index="region", columns="window", values="estimate")
    show("R0 by `lla`, model B", by_region)
    by_phase = r0.groupby(["method", "window"])["estimate"]
    show(
        "R0 over regions", by_phase.agg(["median", "min", "max", ("above 1", lambda r: sum(r > 1))])
    )
    r0_plot(r0).savefig(plot := given.out.with_name(f"{given.out.name}_r0.png"), dpi=110)
    print(f"\nThe plot is {plot}")


if __name__ == "__main__":
    main()
