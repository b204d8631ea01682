import pytest

from switchray.data.dataset import ABOVE, BELOW
from switchray.data.write import to_frame
from switchray.errors import InputError
from tests.data.tables import by_group, column, observing, read, same


def sides(datasets):
    return datasets[0].series[0].censoring["y"].tolist()


def labels(datasets, name):
    return [series.labels[name].tolist() for series in datasets[0].series]


def test_a_cell_beyond_a_limit_keeps_the_limit_and_its_side(tmp_path):
    datasets = read(tmp_path, "t;y\n0;<0,5\n1;2,5\n2;> 100\n3;≤0,25\n4;<9\n", missing=["<9"])
    assert column(datasets) == [0.5, 2.5, 100, 0.25, None]
    assert sides(datasets) == [BELOW, 0, ABOVE, BELOW, 0]


def test_among_counts_a_limit_may_be_included(tmp_path):
    counts = observing("y", family="Poisson(level)")
    assert column(read(tmp_path, "t,y\n0,<5\n1,<=5\n2,>=5\n", counts)) == [5, 6, 4]


@pytest.mark.parametrize(
    ("cell", "family", "message"),
    [
        ("<0", "LogNormal(level, 1)", "`<0` is impossible"),
        ("BLQ", "Normal(level, 1)", "does not say what the limit is"),
        ("<LOQ", "Normal(level, 1)", "does not say what the limit is"),
    ],
)
def test_a_limit_that_says_nothing_is_refused(tmp_path, cell, family, message):
    with pytest.raises(InputError, match=f"column `y`, row 3.*{message}"):
        read(tmp_path, f"t,y\n0,1\n1,{cell}\n", observing("y", family=family))


def test_an_arm_needs_its_label_once_and_a_batch_on_every_row(tmp_path):
    content = "subject,t,y,Arm\n1,0,1,007\n1,1,1,\n2,0,1,a\n2,1,1,b\n"
    assert labels(read(tmp_path, content, by_group("arm")), "arm") == [["007", "007"], ["a", "b"]]
    with pytest.raises(InputError, match="column `Arm`, row 6: an empty cell is no label"):
        read(tmp_path, content + "2,2,1,\n", by_group("arm"))


def test_weekdays_come_from_dates(tmp_path):
    datasets = read(tmp_path, "date,y\n2020-03-01,1\n2020-03-03,2\n", by_group("weekday"))
    assert labels(datasets, "weekday") == [["Sun", "Tue"]]
    with pytest.raises(InputError, match="add a column `weekday`"):
        read(tmp_path, "t,y\n0,1\n", by_group("weekday"))


def test_written_limits_and_labels_read_back(tmp_path):
    model = by_group("arm")
    content = "subject,t,y,arm\n1,0,<0.1,a\n1,1,,a\n2,0,0.30000000000000004,NA\n2,1,7,b\n"
    datasets = read(tmp_path, content, model)
    assert same(read(tmp_path, to_frame(datasets, model).to_csv(index=False), model), datasets)
