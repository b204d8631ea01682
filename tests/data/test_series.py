import numpy as np
import pandas as pd
import pytest

from switchray.data.read import read_datasets
from switchray.data.write import to_frame
from switchray.errors import InputError
from switchray.likelihood.problem import Problem
from switchray.spec.load import load_model
from tests.data.tables import column, observing, plain, read, times

LABELS = ["007", "7", "NA", "a/b", "../x", "Zürich", "=1+1", "<b>", "7.0", "a", "A", "#1"]


def test_labels_stay_as_typed(tmp_path):
    content = "dataset,t,y\n" + "".join(f"{label},{t},1\n" for t in (0, 1) for label in LABELS)
    assert [dataset.label for dataset in read(tmp_path, content)] == LABELS
    assert list(read(tmp_path, content.replace("dataset", "subject"))[0].subjects) == LABELS


def test_a_row_without_a_label_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"row 4.*no label"):
        read(tmp_path, "dataset,t,y\na,0,1\na,1,1\n,0,1\n")


def test_replicates_and_unsorted_rows_are_all_used(tmp_path):
    datasets = read(tmp_path, "t,y\n2,5\n0,1\n2,6\n1,\n")
    assert (times(datasets), column(datasets)) == ([0, 1, 2, 2], [1, None, 5, 6])
    assert datasets[0].series[0].lines.tolist() == [3, 5, 2, 4]


@pytest.mark.parametrize("name", ["id", "mouse"])
def test_repeated_times_beside_a_telling_column_are_asked_about(tmp_path, name):
    content = f"{name},t,y\n1,0,1\n1,1,2\n2,0,3\n2,1,4\n"
    with pytest.raises(InputError, match=f"--dataset {name}.*--subject {name}.*--replicates"):
        read(tmp_path, content)
    assert len(read(tmp_path, content, dataset=name)) == 2
    assert read(tmp_path, content, subject=name)[0].subjects == ("1", "2")
    assert column(read(tmp_path, content, replicates=True)) == [1, 3, 2, 4]


def test_row_numbers_and_other_measurements_tell_no_series_apart(tmp_path):
    content = "id,t,y,weight\n1,0,1,5.1\n2,0,2,5.3\n3,1,3,4.9\n4,1,4,5.0\n"
    assert column(read(tmp_path, content)) == [1, 2, 3, 4]


def test_series_with_times_of_their_own_are_not_merged_in_silence(tmp_path, caplog):
    read(tmp_path, "id,t,y\na,0,1\na,2,2\nb,1,3\nb,3,4\n")
    assert "--subject id" in caplog.text


@pytest.mark.parametrize(
    ("family", "cell"),
    [("Poisson(level)", -1), ("Poisson(level)", 2.5), ("LogNormal(level, 1)", 0)],
)
def test_an_impossible_value_names_dataset_column_and_row(tmp_path, family, cell):
    with pytest.raises(InputError, match=f"dataset `b`, column `y`, row 4: `{cell}` is impossible"):
        read(tmp_path, f"dataset,t,y\na,0,1\nb,0,\nb,1,{cell}\n", observing("y", family=family))


def test_a_single_row_and_an_empty_column_are_read(tmp_path, caplog):
    assert column(read(tmp_path, "t,y,z\n0,1,\n", observing("y", "z")), "z") == [None]
    assert "`z` is missing" in caplog.text
    with pytest.raises(InputError, match="nothing to fit"):
        read(tmp_path, "t,y\n0,NA\n")


def driven(rule):
    return observing("y", family="Normal(level * u, 1)", covariates={"u": rule})


@pytest.mark.parametrize(("rule", "value"), [("previous", 2), ("next", 10), ("linear", 4)])
def test_a_missing_covariate_follows_its_rule_within_its_series(tmp_path, caplog, rule, value):
    content = "subject,t,y,u\na,4,1,10\na,1,1,\nb,1,1,99\na,0,1,2\n"
    assert column(read(tmp_path, content, driven(rule)), "u") == [2, value, 10]
    assert f"rule `{rule}`" in caplog.text
    assert column(read(tmp_path, content, driven(rule), window=[1, 2]), "u") == [value]


def test_a_covariate_is_not_carried_back_in_time(tmp_path):
    with pytest.raises(InputError, match=r"column `u`, row 2.*without a value"):
        read(tmp_path, "t,y,u\n0,1,\n1,1,5\n", driven("previous"))
    assert times(read(tmp_path, "t,y,u\n0,,\n1,1,5\n", driven("previous"))) == [1]


def test_a_filtered_model_needs_its_covariates_in_every_row_with_values(tmp_path):
    model = load_model("predator_prey_regimes")
    with pytest.raises(InputError, match=r"column `cond`, row 3.*without a value"):
        read(tmp_path, "t,x,y,cond\n0,1,1,0\n1,1,,NA\n2,1,1,1\n", model)
    assert times(read(tmp_path, "t,x,y,cond\n0,1,1,0\n1,,,\n2,1,1,1\n", model)) == [0, 1, 2]


def test_written_datasets_read_back(tmp_path):
    content = (
        "dataset,subject,date,y\n07,a,2020-03-01 06:00,1\n07,b,2020-03-02,\n7,a,2021-01-01,3\n"
    )
    datasets = read(tmp_path, content)
    assert plain(read(tmp_path, to_frame(datasets, observing("y")).to_csv(index=False))) == plain(
        datasets
    )


def test_subjects_of_5_40_and_200_rows_score_as_they_do_alone():
    model = load_model("gene_expression")
    rng = np.random.default_rng(0)
    parts = [
        pd.DataFrame({"subject": n, "time": rng.uniform(0, n / 20, n), "P": rng.poisson(20, n)})
        for n in (5, 40, 200)
    ]

    def score(frame):
        problem = Problem(model, read_datasets(frame, model)[0], substeps=16)
        return problem.log_likelihood(np.array([[30.0, 15.0, 1.0]]))[0]

    shuffled = pd.concat(parts).sample(frac=1, random_state=0)
    assert score(shuffled) == pytest.approx(sum(map(score, parts)), abs=1e-6)
