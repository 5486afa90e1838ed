"""Analyse a simulated study, print the table for a paper and save its figure."""

from etereg import datasets, ete

df = datasets.simulate(2000)
res = ete("Y ~ Z | M ~ X1 + X2 + X3", df, study="observational")
table = res.table()
print(table)
table.plot().savefig("ete_table.png", dpi=150)
print("Saved ete_table.png")
