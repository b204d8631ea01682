"""A small real run of each family of method."""

from switchray.experiments.planning.draft import Draft
from switchray.experiments.planning.plan import make_plan
from switchray.experiments.running.driver import Launch
from switchray.experiments.running.run import run_plan
from switchray.results.folder import RunFolder

LEVEL = {
    "switching": {"level": ["before", "tau", "after"]},
    "parameters": {"before": "Normal(0, 2)", "after": "Normal(0, 2)", "tau": "Uniform(0, 30)"},
    "observations": {"y": "Normal(level, 0.5)"},
}
MARCH = {"start": "2020-03-01", "stop": "2020-03-31"}
STEP = {"model": LEVEL, "times": MARCH, "truth": {"before": 4, "after": 1, "tau": 12.5}}
OPEN = {"changes": [0, 1], "values": "Normal(0, 3)", "times": "Uniform(0, 30)"}
REGIMES = {
    "likelihood": "filtered",
    "regimes": {
        "calm": {"transitions": {"calm": "stay"}, "observations": {"y": "Normal(low, 1)"}},
        "wild": {"transitions": {"wild": "stay"}, "observations": {"y": "Normal(high, 1)"}},
    },
    "parameters": {"low": {"start": 0}, "high": {"start": 4}, "stay": {"start": 2.5}},
}
BIRTHS = {
    "states": {"X": 50},
    "reactions": {"X -> 2 X": "birth * X", "X -> 0": "death * X"},
    "parameters": {
        "birth": {"start": 0.3, "min": 0, "per": "subject"},
        "death": {"start": 0.2, "min": 0},
    },
    "likelihood": "filtered",
    "observations": {"X": "X"},
}
EXPERIMENTS = {
    "sampled": {
        "model": {"switching": {"level": OPEN}, "observations": LEVEL["observations"]},
        "data": {"simulate": STEP},
        "method": {"name": "smc", "forecast": 7},
    },
    "optimised": {"model": LEVEL, "data": {"simulate": STEP}, "method": "map"},
    "grid": {
        "model": LEVEL,
        "data": {"simulate": {"datasets": 6, "times": MARCH}},
        "grid": {"method": ["smc", "two-stage"]},
    },
    "regimes": {
        "model": REGIMES,
        "data": {"simulate": {"subjects": 2, "times": "0:60:1"}},
        "method": {"name": "mle", "starts": 1, "forecast": 5},
    },
    "events": {
        "model": BIRTHS,
        "data": {"simulate": {"subjects": ["north", "south"], "every": 3, "intervals": 60}},
        "method": "em-gaussian",
    },
}


def make_run(name, location):
    folder = RunFolder(location)
    plan = make_plan(Draft({"name": name, **EXPERIMENTS[name]}))
    run_plan(plan, folder, Launch(on_ray=False, track=False))
    return folder
