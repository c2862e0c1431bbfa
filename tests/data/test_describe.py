import numpy as np

from fedvr.data.describe import describe, label_counts


def test_a_table_is_described(load, write):
    path = write("id,site,age,city,sick\n1,a,30,Oslo,no\n2,a,40,Rome,no\n3,b,50,Rome,yes\n")
    data = load(path, {"column": "site"}, label="sick", drop="id", intercept=True)
    lines = dict(describe(data))
    assert label_counts(data).tolist() == [[2, 0], [0, 1]]
    assert lines["features"] == "3 and an intercept, dense"
    assert (lines["numeric columns"], lines["one-hot columns"]) == ("age", "city (2)")
    assert (lines["dropped columns"], lines["client names"]) == ("id", "a (2), b (1)")
    assert lines["classes"] == "2: no (66.7%), yes (33.3%)"
    assert lines["label skew"].startswith("0.50")  # the mean of 1/3 and 2/3


def test_a_regression_has_targets_instead_of_classes(load):
    data = load((np.ones((3, 1)), [0.5, 1, 3]))
    assert label_counts(data) is None
    assert dict(describe(data))["targets"] == "from 0.5 to 3, mean 1.5"
