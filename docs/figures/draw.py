"""Draw the manual's pictures from the code on its pages: ``python docs/figures/draw.py``."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import ndtr

from etereg import ete

HERE = Path(__file__).parent
BLUE, ORANGE = "#0072b2", "#d55e00"
TRUTH = {"color": "black", "linestyle": "--", "label": "Truth"}


def run(page: Path) -> dict:
    """The variables that a page's code leaves behind."""
    found: dict = {}
    for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(code, found)
    return found


def true_score(age: np.ndarray) -> np.ndarray:
    """The chance of nausea on the drug, in the trial of idea.md."""
    return ndtr(0.6 * age / np.hypot(0.9, 0.4))


def two_panels(**options) -> tuple:
    figure, axes = plt.subplots(1, 2, figsize=(8.4, 3.6), layout="constrained", **options)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, *axes


def draw_truth(ax, page: dict) -> None:
    order = np.argsort(page["age"])[500:-500]
    ax.plot(true_score(page["age"][order]), page["effect"][order], **TRUTH)
    ax.axhline(0, color="grey", linewidth=0.6)


def collider(page: dict) -> plt.Figure:
    figure, left, right = two_panels(sharey=True)
    names, means = ["No nausea", "Nausea"], page["means"]
    truth = pd.Series(page["effect"]).groupby(page["nausea"]).mean()
    left.plot(names, means[1] - means[0], "o", color=ORANGE, label="Treated minus control")
    left.plot(names, truth, "_", color="black", markersize=30, mew=2, label="Truth")
    left.axhline(0, color="grey", linewidth=0.6)
    left.set(title="Split on what happened", ylabel="Effect on quality of life", xlim=(-0.6, 1.6))
    left.legend(frameon=False, loc="lower left", markerscale=0.8)

    curve = page["res"].curve()
    right.plot(curve["score"], curve["estimate"], color=BLUE, label="etereg's curve")
    right.fill_between(curve["score"], curve["lower"], curve["upper"], color=BLUE, alpha=0.2, lw=0)
    draw_truth(right, page)
    right.set(title="Split on what was predicted", xlabel="Predicted chance of nausea on the drug")
    right.legend(frameon=False)
    return figure


def scores(page: dict) -> plt.Figure:
    trial = page["trial"].head(6000)
    noise = pd.DataFrame(page["rng"].standard_normal((len(trial), 300))).add_prefix("noise")
    options = {"data": trial.join(noise), "propensity": "randomised", "repeats": 5}
    res = ete("quality ~ drug | nausea ~ .", **options)
    held = ete("quality ~ drug | nausea ~ .", estimator="aipw", **options)

    figure, left, right = two_panels()
    left.plot(true_score(trial["age"]), res.scores, ".", color=BLUE, alpha=0.15, markersize=3)
    left.plot([0, 1], [0, 1], color="black", linestyle="--")
    left.set(xlabel="True score", ylabel="Learned score")
    at = np.linspace(0.12, 0.88, 2)
    for fit, colour, name in ((res, BLUE, "true"), (held, ORANGE, "learned")):
        right.plot(at, fit.curve(at)["estimate"], color=colour, label=f"Over the {name} score")
    draw_truth(right, page)
    right.set(xlabel="Score", ylabel="Effect on quality of life")
    right.legend(frameon=False)
    return figure


if __name__ == "__main__":
    idea, gusto = run(HERE.parent / "idea.md"), run(HERE.parents[1] / "README.md")["res"]
    collider(idea).savefig(HERE / "collider.png", dpi=110)
    scores(idea).savefig(HERE / "scores.png", dpi=110)
    gusto.table().plot().savefig(HERE / "gusto.png", dpi=90)
