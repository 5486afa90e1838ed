"""The studies run, and resume after an interruption."""

import importlib
import subprocess
import sys

import pytest

from benchmarks.study import study
from tests.helpers import ROOT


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
        ("placebo", "pbc", "pooled"),
        ("smoother", "veteran", "No bandwidth serves"),
        ("alarms", "strong score", "Miscalibrated"),
        ("trials", "three", "difference of slopes"),
        ("completion", "glm: competing", "ATE: coverage"),
        ("relative", "continuous M", "odds-ratio"),
        ("combined", "pairs, controls", "top - bottom"),
        ("outcomes", "5 outcomes", "Step-down"),
        ("shards", "clusters", "top - bottom"),
        ("recommended", "at random", "Complete cases"),
        ("decisions", "strong", "Says it helps"),
        ("planning", "s1, strong", "Planned strength"),
        ("compliers", "half comply", "Set covers"),
    ],
)
def test_each_study_prints_its_table(name, only, expected, tmp_path, capsys):
    arguments = ["--runs", "2", "--jobs", "1", "--only", only, "--folder", str(tmp_path)]
    importlib.import_module(f"benchmarks.{name}").main(arguments)
    assert expected in capsys.readouterr().out


def test_a_study_with_cached_functions_runs_as_a_command_in_parallel(tmp_path):
    arguments = ["--runs", "2", "--jobs", "2", "--only", "domain", "--folder", str(tmp_path)]
    command = [sys.executable, "-m", "benchmarks.populations", *arguments]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert "mean effect" in done.stdout, done.stderr
