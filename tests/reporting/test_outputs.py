"""What leaves the package for a spreadsheet, a manuscript or a disk."""

import csv
import io
import os
import shutil
import subprocess

import numpy as np
import pytest
from maketables import ETable
from statsmodels.iolib.table import SimpleTable

from etereg import EteError, WorkingModel, ete, load
from etereg.reporting.text_grid import to_csv_cell
from etereg.reporting.write_file import write_whole
from tests.helpers import FORMULA

pytestmark = pytest.mark.filterwarnings("ignore::etereg.EteWarning")  # only the text matters here


@pytest.mark.parametrize(
    "text", ["=A1", "+drug", "-drug", "@x", "\tA1", " =A1", "-1+A1", "\uff1dA1"]
)
def test_a_formula_is_marked_as_text(text):
    assert to_csv_cell(text) == "'" + text


@pytest.mark.parametrize("text", ["-0.25", "-1.5e-07", "-1,200", "-3%", "-inf", "a=b", ""])
def test_numbers_and_words_are_left_alone(text):
    assert to_csv_cell(text) == text


def test_no_cell_of_a_summary_starts_a_formula(df):
    frame = df.assign(Y=-df["Y"], Z=np.resize(["none", "=dose", "-salt\r=A1"], len(df)))
    res = ete(FORMULA, frame, control="none", labels={"Y": "@pay", "M": "+use"})
    summary = res.summary()
    summary.tables.append(SimpleTable([[-1.5]], ["=head"], ["@stub"], title="+title"))
    summary.add_extra_txt(["=remark"])
    text = summary.as_csv() + "".join(table.as_csv() for table in summary.tables[:-1])
    cells = [cell for row in csv.reader(io.StringIO(text, newline="")) for cell in row]
    numbers = [float(cell) for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]
    assert len(numbers) > 5
    assert max(numbers) < 0
    assert {"'=head", "'@stub", "'+title", "'=remark", "-1.5"} <= set(cells)


@pytest.fixture
def awkward(df):
    frame = df.assign(took_up=df["M"], site_id=df.index // 10, A=np.resize(list("a_#"), len(df)))
    labels = {"Y": "Pay & tips, 5% of $ #1 {Ω} CO₂ m⁻² ~\\", "took_up": "T.use_[a:b] 100% λ"}
    return frame, {"labels": labels, "cluster": "site_id"}


def has_latex(package):
    return shutil.which("kpsewhich") and subprocess.run(["kpsewhich", package]).returncode == 0


@pytest.mark.skipif(not has_latex("makecell.sty"), reason="needs pdflatex with makecell")
def test_the_latex_of_maketables_compiles(awkward, tmp_path):
    frame, options = awkward
    res = ete("Y ~ Z | took_up ~ X1 + X2 + X3", frame, **options)
    own = WorkingModel(eta=lambda t, b: b[0] + b[1] * t, start=[0, 1], names=["e_0", "e%max"])
    models = ["cubic", "spline", own, WorkingModel(degree=2, knots=1)]
    results = [res.refit(model=model) for model in models]
    results += [res.groups(), res.refit(score=["s1", "s0"], model="quadratic")]
    results += [ete("Y ~ A | took_up + X3 ~ X1 + X2", frame, control="a", **options)]
    stats = ["N", "se_type", "score", "learner", "estimator"]
    tables = [ETable([found], model_stats=stats) for found in results] + [ETable(results[:2])]
    packages = "\\usepackage{booktabs,makecell,tabularx,threeparttable}"
    body = "\n\\newpage\n".join(table.make(type="tex") for table in tables)
    source = f"\\documentclass{{article}}{packages}\\begin{{document}}\n{body}\n\\end{{document}}"
    (tmp_path / "all.tex").write_text(source, encoding="utf-8")
    subprocess.run(["pdflatex", "-halt-on-error", "all.tex"], cwd=tmp_path, check=True)


def test_maketables_escapes_our_text_only_and_only_in_latex(df, tmp_path):
    res = ete("pay_4 ~ Z | M ~ X1 + X2", df.assign(pay_4=df["Y"]), model="quadratic")
    table = ETable([res], labels={"control": "$score^2_0$"}, model_heads=["$\\beta_1$"])
    latex = table.make(type="tex")
    for text in (r"pay\_4", r"score\textasciicircum{}2", "$score^2_0$", "$\\beta_1$"):
        assert text in latex
    table.save(type="tex", file_name=str(tmp_path / "table.tex"), show=False)
    assert r"pay\_4" in (tmp_path / "table.tex").read_text()
    assert table.make(type="tex") == latex
    assert ">pay_4<" in table.make(type="gt").as_raw_html()
    assert len(ETable([res], keep=["effect:score^2"], exact_match=True).df.loc["coef"]) == 1


@pytest.mark.parametrize("method", ["save", "report"])
def test_a_read_only_file_is_left_alone(res, tmp_path, method):
    path = tmp_path / "final.html"
    path.write_text("signed off")
    path.chmod(0o444)
    with pytest.raises(EteError, match="read-only"):
        getattr(res, method)(path)
    assert path.read_text() == "signed off"
    assert list(tmp_path.iterdir()) == [path]


@pytest.fixture
def shared_file(tmp_path):
    """A file of another group than new files get."""
    if os.name == "nt":
        pytest.skip("needs POSIX groups")
    path = tmp_path / "shared"
    path.write_text("old")
    groups = {4321} if os.geteuid() == 0 else set(os.getgroups()) - {path.stat().st_gid}
    if not groups:
        pytest.skip("needs a second group")
    os.chown(path, 1234 if os.geteuid() == 0 else -1, groups.pop())
    path.chmod(0o640)
    return path


def access(path):
    found = path.stat()
    return found.st_uid, found.st_gid, found.st_mode


@pytest.mark.parametrize("may_change_group", [True, False])
def test_a_file_keeps_its_owner_group_and_mode(res, shared_file, monkeypatch, may_change_group):
    def refuse(*args, **kwargs):
        raise PermissionError

    if not may_change_group:
        monkeypatch.setattr(os, "chown", refuse)
    before = access(shared_file)
    os.utime(shared_file, (0, 0))
    res.save(shared_file)
    assert access(shared_file) == before
    assert shared_file.stat().st_mtime > 0
    assert load(shared_file).params.equals(res.params)
    assert list(shared_file.parent.iterdir()) == [shared_file]


def test_a_new_file_gets_the_usual_mode(tmp_path):
    (tmp_path / "usual").write_text("")
    write_whole(tmp_path / "ours", "it", lambda file: file.write(b"x"))
    assert access(tmp_path / "ours") == access(tmp_path / "usual")
