"""Lotka-Volterra datasets simulated with tau anywhere in (0, 50): how often is the mode right?

python -m jobs.speed.modes METHOD DATASETS [OPTION=VALUE ...]
"""

import sys

import numpy as np

from jobs.speed.ours import in_right_mode, method_of
from jobs.speed.process import report, timed
from switchray.spec.load import load_model
from switchray.spec.simulation import SimulationSettings
from switchray.studies.simulation import simulate_dataset


def main(method_name: str, count: str, *options: str) -> None:
    model = load_model("lotka_volterra")
    method = method_of(model, method_name, options)
    settings = SimulationSettings(times="0:50:0.1")
    seconds, ess, right, ok = [], [], [], []
    for index in range(int(count)):
        dataset = simulate_dataset(model, settings, 0, index)
        rng = np.random.default_rng(index)
        fit, cpu = timed(lambda dataset=dataset, rng=rng: method.fit(model, dataset, rng))
        seconds.append(cpu)
        ess.append(min(estimate.ess for estimate in fit.estimates))
        right.append(in_right_mode(fit, model, dataset, dict(dataset.truth)))
        ok.append(fit.status == "ok")
        if not (ok[-1] and right[-1]):
            mode = "right" if right[-1] else "wrong"
            print(f"dataset {index}, {mode} mode, {fit.status}: {fit.message}", file=sys.stderr)
        if len(ok) % 10 == 0:
            print(f"{len(ok)} fitted, {sum(right)} right, {sum(ok)} ok", file=sys.stderr)
    report(
        cpu=np.mean(seconds[1:]),
        compilation=seconds[0] - np.mean(seconds[1:]),
        ess=min(ess),
        right=sum(right),
        ok=sum(ok),
        wrong_but_ok=sum(o and not r for o, r in zip(ok, right, strict=True)),
        fits=len(ok),
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
