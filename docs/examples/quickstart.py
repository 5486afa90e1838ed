"""Fit an ETE curve to simulated data, print its summary and save its plot."""

from etereg import datasets, ete

df = datasets.simulate(2000)
res = ete("Y ~ Z | M ~ X1 + X2 + X3", df, score="s1", model="linear")
print(res.summary())
res.plot_curve(groups=True).savefig("ete_curve.png", dpi=150)
print("Saved ete_curve.png")
