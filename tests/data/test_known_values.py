import pytest

from switchray.data.known_values import with_changepoints, with_truths
from switchray.errors import InputError
from switchray.spec.load import load_model
from switchray.spec.table import TableSettings
from tests.data.tables import read

GENE, SEIRD = load_model("gene_expression"), load_model("seird")


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "values.csv").write_text(content)
        return tmp_path / "values.csv"

    return save


@pytest.fixture
def datasets(tmp_path):
    return read(tmp_path, "dataset,t,P\n007,0,1\n7,0,2\n", GENE)


@pytest.mark.parametrize(
    "content",
    [
        "dataset,parameter,truth,sd\n7,tau,2.5,1\n007,tau,14,1\n007,k1,30,1\n7,k1,NA,1\n",
        "Dataset;TAU;k1;note\n007;14;30;good\n7;2,5;;bad\n8;1;1;\n",
    ],
)
def test_truths_long_or_wide(datasets, saved, content):
    found = with_truths(datasets, saved(content), TableSettings(), GENE)
    assert [each.truth for each in found] == [{"tau": 14, "k1": 30}, {"tau": 2.5}]


def test_truths_of_subjects_hold_for_every_dataset(datasets, saved):
    path = saved("parameter,subject,value\ninfection,a,1\ninfection,b,2\ndeath,,3\nrecovery,a,4\n")
    found = with_truths(datasets, path, TableSettings(), load_model("regional_epidemic"))
    truth = {"infection[a]": 1, "infection[b]": 2, "death": 3, "recovery": 4}
    assert [each.truth for each in found] == [truth] * 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("dataset,tau\n1,2\n", "spell the labels alike"),
        ("dataset,tau\n7,2\n7,3\n", "row 3.*already has another value"),
        ("dataset,tua\n7,2\n", "no value here is named like a parameter"),
        ("dataset,tau\n7,soon\n", "not a number"),
        ("dataset,tau\n7,2020-03-01\n", "times are numbers"),
    ],
)
def test_truths_that_do_not_fit_are_refused(datasets, saved, content, message):
    with pytest.raises(InputError, match=message):
        with_truths(datasets, saved(content), TableSettings(), GENE)


def test_changepoints_from_a_named_column(datasets, saved):
    path = saved("dataset,segmented,mcp\n007,1,2\n7,3,\n")
    found = with_changepoints(datasets, path, "mcp", GENE)
    assert [each.changepoints for each in found] == [{"tau": 2}, {}]
    with pytest.raises(InputError, match=r"no column `tau`.*method.column"):
        with_changepoints(datasets, path, None, GENE)
    with pytest.raises(InputError, match="give each its own"):
        with_changepoints(datasets, path, "mcp", SEIRD)


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("tau_beta1,tau_beta2,mu\n2020-03-20,37.5,27 Mar 2020\n", {"tau_mu": "mu"}),
        ("parameter,time\ntau_beta1,2020-03-20\ntau_beta2,37.5\ntau_mu,26\nbeta1,1\n", None),
    ],
)
def test_changepoints_as_dates_count_from_the_origin(tmp_path, saved, content, column):
    datasets = read(tmp_path, "date,cases,deaths\n2020-03-05,1,0\n", SEIRD)
    [found] = with_changepoints(datasets, saved(content), column, SEIRD)
    assert found.changepoints == {"tau_beta1": 19, "tau_beta2": 37.5, "tau_mu": 26}
