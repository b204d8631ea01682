import pickle
import re
from contextlib import suppress
from copy import deepcopy
from datetime import date, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from switchray import catalog
from switchray.errors import InputError
from switchray.experiments.planning.draft import Draft
from switchray.experiments.planning.plan import make_plan
from switchray.spec.expressions import Name, Number
from switchray.spec.load import load_model, model_document, parse_model
from switchray.spec.text.parse import parse_expression
from switchray.spec.text.yaml_file import parse_yaml

DECAY = {
    "states": {"x": 10},
    "equations": {"x": "-k * x"},
    "switching": {"k": ["a", "tau", "b"]},
    "parameters": {"a": "HalfNormal(1)", "b": "HalfNormal(1)", "tau": "Uniform(0, 10)", "sd": 1},
    "observations": {"y": "Normal(x, sd)"},
}


def changed(base, changes):
    """A model with each `dotted.key: value` line applied; `~` removes the key."""
    document = deepcopy(model_document(base)[0])
    for key, value in parse_yaml(changes.replace("; ", "\n"), "changes").items():
        *path, last = key.split(".")
        node = document
        for step in path:
            node = node.setdefault(step, {})
        node.pop(last) if value is None else node.update({last: value})
    return parse_model(document, "m.yaml")


@pytest.mark.parametrize("name", catalog.names())
def test_the_catalog_loads_and_survives_pickling(name):
    model = load_model(name)
    assert pickle.loads(pickle.dumps(model)) == model and model.estimated and not model.notes


def test_seird():
    model = load_model("seird")
    assert model.start == datetime(2020, 3, 1) and model.has_dates
    assert model.parameters["gamma"].value == Number(1 / 14)
    assert model.time_names == {"tau_beta1", "tau_beta2", "tau_mu"}
    infection = model.regimes[0].reactions[0]
    assert [infection.change(state) for state in "SEIR"] == [-1, 1, 0, 0]


def test_a_date_counts_wherever_it_is_reached():
    assert not load_model(DECAY).has_dates
    assert changed(DECAY, "let.lockdown: 2020-03-22; derived.delay: tau - lockdown").has_dates


def test_tied_segments_share_one_parameter():
    model = changed(DECAY, "switching.k: [a, tau, b, tau + 7, a]")
    assert model.estimated == ("a", "b", "tau")
    assert model.switching["k"].values == (Name("a"), Name("b"), Name("a"))


def test_words_that_yaml_and_python_claim_are_names():
    text = """
    states: {Y: 1, on: 2}
    equations: {Y: -lambda * Y, on: β * N * K * k}
    parameters: {lambda: HalfNormal(1), β: 1e-3, N: 5, K: 1, k: 2}
    observations: {mg/L: Poisson(Y + on)}
    """
    model = load_model(parse_yaml(text, "f"))
    assert (model.states, model.estimated, model.observed) == (("Y", "on"), ("lambda",), ("mg/L",))


def test_parents_come_before_the_priors_that_use_them():
    model = changed(DECAY, "parameters.a: HalfNormal(scale); parameters.scale: HalfNormal(sd)")
    assert list(model.parameters) == ["sd", "scale", "a", "b", "tau"]


def test_a_fixed_parameter_may_use_another():
    model = changed(DECAY, "parameters.sd: 1 / days; parameters.days: 4")
    assert model.parameters["sd"].value == Number(0.25)


def test_bounds_alone_start_midway():
    assert changed(DECAY, "parameters.a: {min: 1, max: 2}").parameters["a"].start == Number(1.5)


def test_dynamics_may_use_a_derived_quantity():
    model = changed(DECAY, "derived: {c: 2 * d, d: a * b, e: a}; equations.x: -c * k * x")
    assert list(model.derived) == ["d", "c", "e"] and set(model.regimes[0].let) == {"c", "d"}


def test_a_long_form_with_lists_is_a_fixed_schedule():
    model = changed(DECAY, "switching.k: {values: [a, b, a], times: [tau, 9], min_gap: 2}")
    assert model.switching["k"].min_gap == 2 and not model.open_switching


def test_an_open_schedule_yields_numbered_parameters():
    model = changed("cooling", "switching.ambient.changes: 1").with_counts({"ambient": 1})
    assert model.estimated[3:] == ("ambient_1", "ambient_2", "ambient_time_1")


def test_a_regime_overrides_entry_by_entry():
    model = changed(
        "gene_expression_filtered",
        "regimes: {on: , off: {reactions: {∅ → P: 0}, states: {P: 1}}}; likelihood: ~",
    )
    on, off = model.regimes
    assert [each.propensity for each in off.reactions] == [Number(0), parse_expression("d * P")]
    assert on.reactions[0].propensity == Name("k") and model.likelihood == "filtered"
    assert (on.states["P"], off.states["P"]) == (Number(5), Number(1))


@pytest.mark.parametrize("text", ["P + P -> 0", "2P ->", "2 * P --> ∅"])
def test_spellings_of_a_reaction(text):
    reaction = changed("gene_expression", f"reactions.{text}: P^2").regimes[0].reactions[-1]
    assert dict(reaction.reactants) == {"P": 2} and not reaction.products


def test_a_propensity_without_its_reactant_gets_a_note():
    (note,) = changed("gene_expression", "reactions.P -> 0: d").notes
    assert "reactions.P -> 0" in note and "multiply it by `P`" in note


def test_a_grid_over_the_structure_drops_what_a_cell_does_not_use():
    model = {**DECAY, "derived": {"ratio": "b / a", "double": "2 * ratio", "life": "1 / a"}}
    grid = {"model.switching.k": [["a"], ["a", "tau", "b"]]}
    experiment = {"model": model, "data": {"simulate": {"times": "0:10:1"}}, "grid": grid}
    constant, changing = make_plan(Draft(experiment)).cells
    assert (constant.model.estimated, list(constant.model.derived)) == (("a",), ["life"])
    assert changing.model == load_model(model) and load_model(constant.document) == constant.model


def test_a_dict_may_hold_python_values():
    parameters = {**DECAY["parameters"], "sd": np.float32(2), "a": {"start": np.int64(1)}}
    switching = {"k": ("a", date(2020, 3, 5), "b", "tau", 1)}
    model = load_model(
        {**DECAY, "parameters": parameters, "switching": switching, "start": date(2020, 3, 1)}
    )
    assert model.parameters["sd"].value == Number(2) and model.start == datetime(2020, 3, 1)


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (lambda t, states, values: {"x": -values["k"] * states["x"]}, None),
        (lambda t, states, values: {"x": values["tua"]}, "did you mean `tau`"),
        (lambda t, states, values: [states["x"]], "must return a dict"),
        (lambda t, states, values: {"x": np.exp(states["x"])}, "with jax.numpy"),
        (lambda t, states: states, "TypeError"),
    ],
)
def test_a_vector_field_is_tried_at_once(field, message):
    document = {**DECAY, "equations": None, "vector_field": field}
    if message is None:
        assert load_model(document).regimes[0].vector_field is field
        return
    with pytest.raises(InputError, match=f"vector_field: .*{message}"):
        load_model(document)


CHAIN = "let: {c0: a, " + ", ".join(f"c{i + 1}: c{i} + 1" for i in range(1500)) + "}"
MANY = "states: {" + ", ".join(f"x{i}: 1" for i in range(201)) + "}"
FAULTS = [
    ("paramters: {}", "unknown key `paramters`; did you mean `parameters`?"),
    ("equations.x: -k * x * tua", "equations.x: unknown name `tua`; did you mean `tau`?"),
    ("equations.x: -k * x * tax", "or to `covariates` if it is a column"),
    ("equations.x: -k * x * time", "did you mean `t`?"),
    ("equations.x: -k * y", "that is an observed column"),
    ("equations.x: -k * var(x)", "equations.x: this uses `var(x)`, but"),
    ("let.v: increment(x, 1); equations.x: k * v", "reached through `let`"),
    ("equations.z: 1", "equations.z: `z` is not a state"),
    ("states.z: 1", "equations: `z` is missing; add it (`z: 0` keeps it constant)"),
    ("equations: ~", "the states have no dynamics"),
    ("updates.x: x", "`equations` and `updates` are both given"),
    ("step: 1", "step: only `updates` have a step"),
    ("states: [x]", "states: write `key: value` entries"),
    ("states.x: x", "states.x: this uses `x` (a state)"),
    ("states.x: first(x)", "`first(x)` needs an observed column"),
    ("states.x: Normal(10, 1)", "states.x: to estimate it, write `x: x0`"),
    ("let: {p: q, q: p}", "let.p: `p` is defined by itself (p -> q -> p)"),
    ("derived.r: a * x", "derived.r: this uses `x` (a state)"),
    ("parameters.x: 1", "parameters.x: `x` is already a state"),
    ("parameters.k: 1", "`k` is already a schedule; call the schedule's values `k1`"),
    ("parameters.t: 1", "`t` is already time"),
    ("parameters.y: 1", "`y` is both a column and a parameter"),
    ("parameters.draw: 1", "parameters.draw: `draw` is a dimension of the output"),
    ("parameters.my rate: 1", "`my rate` cannot be a name"),
    ("parameters.c: Normal(0, 1)", "parameters.c: nothing uses `c`"),
    ("parameters.sd: 2 * a", "this uses `a`, which is estimated; move this entry to `let`"),
    ("parameters.sd: 0", "observations.y: in Normal(loc, scale), `scale` is 0; make it positive"),
    ("parameters.sd: inf", "give it a finite value"),
    ("parameters.a: [0, 1]", "parameters.a: write a number, or an expression"),
    ("parameters.a: Normal(x, 1)", "only numbers and parameters"),
    ("parameters.a: Normal(a, 1)", "defined by itself"),
    ("parameters.a: Normal(0, -1)", "`scale` is -1"),
    ("parameters.a: Uniform(2, 1)", "`low` is not below `high`"),
    ("parameters.a: Uniform(0, inf)", "make it a finite number"),
    ("parameters.a: LogUniform(0, 1)", "`low` is 0; make it positive"),
    ("parameters.a: Poisson(3)", "Poisson is discrete"),
    ('parameters.tau: Uniform("2020-04-01", "2020-03-01")', "`low` is not below `high`"),
    ("parameters.a: {strat: 1}", "parameters.a: unknown key `strat`; did you mean `start`?"),
    ("parameters.a: {min: 0}", "give it a `start`"),
    ("parameters.a: {start: 1, per: region}; parameters.b: Normal(a, 1)", "labels of `region`"),
    ("parameters.a: {start: -1, min: 0}", "parameters.a: `start` is outside its bounds"),
    ("parameters.a: {start: 1, min: 1, max: 1}", "`min` is not below `max`"),
    ("parameters.a: {start: -1, prior: HalfNormal(1)}", "outside the prior's range"),
    ("parameters.a: {max: 0, prior: HalfNormal(1)}", "no mass between"),
    ("parameters.a: {start: 1, per: subject}; parameters.b: Normal(a, 1)", "shared by all"),
    ("switching.k: a, tau, b", "switching.k: write a list in brackets"),
    ("switching.k: [a, tau]", "switching.k: this has 2 entries"),
    ("switching.k: [a, tau, HalfNormal(1)]", "give `HalfNormal(1)` a name under `parameters`"),
    ("switching.k: [a, tau, b * t]", "this uses `t` (time)"),
    ("switching.k: [a, 5, b, 3, tau]", "time 2 can never follow time 1"),
    ("switching.k: [a, 11, b, tau, a]", "time 2 can never follow time 1"),
    ("switching.k: [2020-03-01, a, b]", "a date stands where a value belongs"),
    ("switching.j: [1, 2, 3]", "switching.j: nothing uses `j`"),
    ("observations: ~", "`observations` is missing"),
    ("observations.y: x", "if it is observed without error, add `likelihood: filtered`"),
    ("observations.y: Uniform(0, x)", "serves as a prior only"),
    ("observations.y: Normal(x, var(x))", "`var(x)` is 0 without `reactions`"),
    ("observations.y: Poisson(increment(k, 1))", "`k` is not a state"),
    ("covariates: [y]; observations.y: Normal(x + y, 1)", "would predict itself"),
    ("covariates: u", "covariates: write a list"),
    ("covariates: {u: last}", "covariates.u: this should be 'previous', 'next' or 'linear'"),
    ("process_noise.x: 1", "process_noise.x: the default likelihood would ignore"),
    ("process_noise.x: -1; likelihood: filtered", "cannot be negative"),
    ("start: 01/03/2020", "start: `01/03/2020` is no clear date"),
    pytest.param(CHAIN, "operations deep", id="let chain"),
    pytest.param(MANY, "states: more than 200 entries", id="states"),
]
LV, REGIMES = "lotka_volterra", "predator_prey_regimes"
OTHER_FAULTS = [
    (LV, "reactions.U <-> V: 1", "each direction"),
    (LV, "reactions.U + V: 1", "with one arrow"),
    (LV, "reactions.U -> W: 1", "reactions.U -> W: `W` is not a state"),
    (LV, "reactions.U -> -1 V: 1", "is not a term"),
    (LV, "reactions.U + V -> V + U: 1", "changes nothing"),
    ("cooling", "switching.ambient.min_gap: 50", "3 changes that are 50 apart do not fit"),
    ("cooling", "switching.ambient.min_gap: -1", "min_gap: write 0 or more"),
    ("cooling", "switching.ambient.changes: ~", "say how many `changes`"),
    ("cooling", "switching.ambient.changes: [1, 1]", "a count is repeated"),
    ("cooling", "switching.ambient.changes: [51]", "less than or equal to 50"),
    ("cooling", "switching.ambient.changes: 0-3", "ambient.changes: write a list"),
    ("cooling", "switching.ambient.times: 5", "ambient.times: with `changes`, write one distri"),
    ("cooling", "switching.ambient.times: ~", "switching.ambient: `times` is missing"),
    ("cooling", "parameters.ambient_1: 5", "a name that the schedule `ambient` makes"),
    (REGIMES, "likelihood: independent", "`regimes` need a filter"),
    (REGIMES, "regimes.free.transition: {}", "did you mean `transitions`?"),
    (REGIMES, "regimes.free.transitions.crowed: 1", "did you mean `crowded`?"),
    (REGIMES, "regimes.free.transitions.crowded: prey", "a logit may depend on"),
    (REGIMES, "regimes.free.equations.prey: ~", "regimes.free.equations: `prey` is missing"),
    (REGIMES, "regimes.free.observations.z: prey", "regimes.crowded.observations: `z` is missing"),
    (REGIMES, "regimes.free.let.s: 1; observations.x: Normal(prey, s)", "`crowded` has no `s`"),
    (REGIMES, "let.s: 1; regimes.free.let.s: 2; derived.r: s", "differs between regimes"),
    (REGIMES, "regimes.other.updates: {prey: 1, predator: 1}", "either all regimes"),
    (REGIMES, "correlations.observations.x, y: 2", "between -1 and 1"),
    (REGIMES, "correlations.observations: {x, y: 0}", "observations.x: this is empty"),
    (REGIMES, "correlations.observations.x, x: 0", "two different ones"),
    (REGIMES, "correlations.states.prey, y: 0", "unknown name `y`"),
    (REGIMES, "correlations.process.prey, predator: 0", "add it to `process_noise`"),
]


@pytest.mark.parametrize(("changes", "message"), FAULTS)
def test_a_mistake_is_reported_with_file_key_and_remedy(changes, message):
    with pytest.raises(InputError, match=f"^m.yaml: .*{re.escape(message)}"):
        changed(DECAY, changes)


@pytest.mark.parametrize(("base", "changes", "message"), OTHER_FAULTS)
def test_a_mistake_in_reactions_schedules_or_regimes(base, changes, message):
    with pytest.raises(InputError, match=f"^m.yaml: .*{re.escape(message)}"):
        changed(base, changes)


def slots(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from slots(node[key])


DOCUMENTS = [model_document(name)[0] for name in catalog.names()]
ODD = [None, True, -1, 10**400, float("nan"), float("inf"), "", "t", [], {}, [[]], {1: 2}, [None]]


@settings(derandomize=True, deadline=None, database=None, max_examples=400)
@given(st.sampled_from(DOCUMENTS), st.data())
def test_any_damage_gives_a_model_or_a_message(document, data):
    document = deepcopy(document)
    places = list(slots(document))
    parts = deepcopy([node[key] for node, key in places]) + [key for _, key in places]
    node, key = places[data.draw(st.integers(0, len(places) - 1))]
    node[key] = data.draw(st.sampled_from(ODD) | st.sampled_from(parts))
    with suppress(InputError):
        assert hash(load_model(document)) == hash(load_model(deepcopy(document)))
