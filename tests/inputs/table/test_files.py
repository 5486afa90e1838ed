"""NHEFS from its loader and through files, and CSV files as people save them."""

import pandas as pd
import pytest
from causaldata import nhefs

from etereg import EteError, MissingDataWarning, WeakScoreWarning, ete
from tests.helpers import FORMULA, assert_same

NHEFS = (
    "death ~ qsmk | wt82_71 ~ sex + race + age + I(age ** 2) + C(education) + smokeintensity"
    " + smokeyrs + C(exercise) + C(active) + wt71"
)
TRIPS = {
    "dta": lambda d, p: d.to_stata(p, write_index=False) or pd.read_stata(p),
    "xlsx": lambda d, p: d.to_excel(p) or pd.read_excel(p),
    "csv": lambda d, p: d.to_csv(p) or pd.read_csv(p),
}


def fit_nhefs(frame):
    with pytest.warns((MissingDataWarning, WeakScoreWarning)) as caught:
        res = ete(NHEFS, frame, score="s1-s0")
    assert {w.category for w in caught} == {MissingDataWarning, WeakScoreWarning}
    return res


@pytest.mark.parametrize("trip", TRIPS)
def test_nhefs_through_a_file(tmp_path, trip):
    frame = nhefs.load_pandas().data
    expected = fit_nhefs(frame)
    assert expected.nobs == 1566
    assert_same(fit_nhefs(TRIPS[trip](frame, tmp_path / f"nhefs.{trip}")), expected)


READABLE = {
    "byte-order mark": lambda d: d.to_csv(index=False).encode("utf-8-sig"),
    "windows lines": lambda d: d.to_csv(index=False, lineterminator="\r\n").encode(),
    "spaces after commas": lambda d: d.to_csv(index=False).replace(",", ", ").encode(),
    "all quoted": lambda d: d.to_csv(index=False, quoting=1).encode(),
    "empty rows and columns": lambda d: (
        d.to_csv(index=False, lineterminator="\n").replace("\n", ",,\n") + ",,,,,,,\n" * 200
    ).encode(),
    "saved index": lambda d: d.to_csv().encode(),
}
MISREAD = {
    "semicolons": (lambda d: d.to_csv(index=False, sep=";"), "sep=';'"),
    "semicolons, decimal commas": (
        lambda d: d.to_csv(index=False, sep=";", decimal=","),
        "decimal=','",
    ),
    "tabs": (lambda d: d.to_csv(index=False, sep="\t"), r"sep='\\t'"),
    "spaces": (lambda d: d.to_csv(index=False, sep=" "), r"split.*sep="),
    "quoted decimal commas": (
        lambda d: d.to_csv(index=False, decimal=","),
        "'Y' looks numeric.*decimal=",
    ),
    "title row": (lambda d: "Trial data\n" + d.to_csv(index=False), "skiprows="),
    "padded title row": (lambda d: "Trial data,,,,,\n" + d.to_csv(index=False), "skiprows="),
    "separator line": (lambda d: "sep=,\n" + d.to_csv(index=False), "skiprows="),
    "no header": (lambda d: d.to_csv(index=False, header=False), "no header row"),
    "repeated header": (lambda d: 2 * d.to_csv(index=False), "'Z' must be binary.*'Z'"),
    "total row": (
        lambda d: d.to_csv(index=False) + ",".join(map(str, d.sum())),
        "'Z' must be binary",
    ),
    "stata's dot": (
        lambda d: d.assign(X1=d.X1.shift()).to_csv(index=False, na_rep="."),
        "na_values=",
    ),
}


@pytest.mark.parametrize("case", READABLE)
def test_a_readable_csv_gives_the_clean_result(df, res, tmp_path, case):
    (tmp_path / "data.csv").write_bytes(READABLE[case](df))
    assert_same(ete(FORMULA, pd.read_csv(tmp_path / "data.csv")), res)


@pytest.mark.parametrize("case", MISREAD)
def test_a_misread_csv_names_the_cause(df, tmp_path, case):
    write, message = MISREAD[case]
    (tmp_path / "data.csv").write_text(write(df))
    with pytest.raises(EteError, match=message):
        ete(FORMULA, pd.read_csv(tmp_path / "data.csv"))


def test_a_wrong_encoding_is_named(df, tmp_path):
    df.rename(columns={"X3": "âge"}).to_csv(tmp_path / "data.csv")
    with pytest.raises(EteError, match="encoding="):
        ete("Y ~ Z | M ~ âge", pd.read_csv(tmp_path / "data.csv", encoding="latin-1"))
