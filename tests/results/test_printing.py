"""What is left out when rows are printed."""

from torus.results.printing import format_values, html_table, summary


def rows_with_fold(count, fold):
    return [
        {"point.step": step, "point.type": "fold" if step == fold else "", "a": step / 2, "b": 1.0}
        for step in range(count)
    ]


def test_many_values_are_cut_short_and_derived_ones_are_left_out():
    row = {"error.estimate": 0.5} | dict.fromkeys("abcdefg", 1.0)
    assert format_values(row, list(row)) == "a = 1, b = 1, c = 1, d = 1, e = 1, f = 1, …"


def test_a_summary_names_only_what_changes():
    assert summary(rows_with_fold(5, fold=2)) == "5 points, a from 0 to 2, 1 fold"
    assert summary(rows_with_fold(1, fold=None)) == "1 point"


def test_a_long_table_keeps_its_ends_and_its_special_points():
    table = html_table("caption", rows_with_fold(101, fold=50))
    for step in (0, 50, 100):
        assert f"<tr><td>{step}</td>" in table
    assert table.count("<tr><td>") == 20
    assert table.count("⋮") == 2
