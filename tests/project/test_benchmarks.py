"""The studies run, and resume after an interruption."""

import importlib

import pytest

from benchmarks.study import study


def test_a_study_resumes_after_a_cut_off_write(tmp_path):
    seeds = []
    cells = {"cell": (lambda seed: seeds.append(seed) or [{"value": seed**2}], 5)}
    arguments = ["--jobs", "1", "--folder", str(tmp_path)]
    study("demo", cells, [*arguments, "--runs", "3"])
    path = tmp_path / "demo.jsonl"
    path.write_text(path.read_text()[:-10])
    assert study("demo", cells, arguments)["value"].tolist() == [0, 1, 4, 9, 16]
    assert seeds == [0, 1, 2, 2, 3, 4]
    study("demo", cells, [*arguments, "--fresh"])
    assert seeds[6:] == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("name", "only", "expected"),
    [
        ("table1", "n = 500", "β_diff,1"),
        ("coverage", "model", "model spline"),
        ("learners", "calibrated / glm", "RMSE"),
        ("tuning", "glm / linear", "Squared bias"),
        ("analyses", "two", "second slope"),
        ("hard_worlds", "3 covariates of noise", "Warns"),
        ("robust", "paper", "Set covers"),
        ("levels", "blocks", "Group contrast"),
        ("placebo", "pbc", "pooled"),
        ("smoother", "veteran", "No bandwidth serves"),
        ("alarms", "strong score", "Miscalibrated"),
        ("trials", "three", "difference of slopes"),
        ("completion", "glm: competing", "ATE: coverage"),
        ("relative", "continuous M", "odds-ratio"),
        ("combined", "pairs, controls", "top - bottom"),
        ("populations", "domain", "mean effect"),
        ("outcomes", "5 outcomes", "Step-down"),
        ("shards", "clusters", "top - bottom"),
        ("decisions", "strong", "Says it helps"),
    ],
)
def test_each_study_prints_its_table(name, only, expected, tmp_path, capsys):
    arguments = ["--runs", "2", "--jobs", "1", "--only", only, "--folder", str(tmp_path)]
    importlib.import_module(f"benchmarks.{name}").main(arguments)
    assert expected in capsys.readouterr().out
