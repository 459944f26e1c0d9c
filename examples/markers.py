"""Find the genes that mark cell types, in the blood cells that scanpy bundles.

The data are 700 of the 68,000 cells that 10x Genomics published (Zheng et al., 2017).
Needs `pip install scanpy`.
"""

import numpy as np
import scanpy

import xiarray as xa

cells = scanpy.datasets.pbmc68k_reduced()
expression, cell_type = cells.raw, cells.obs["bulk_labels"].to_numpy()

genes = xa.screen(cell_type, expression, log=True).to_frame().set_index("column")
genes = genes.rename(columns={"pvalue": "log p", "qvalue": "log q"}).sort_values("log p")
genes["rank"] = 1 + np.arange(len(genes))
print(f"{genes['selected'].sum()} of {len(genes)} genes differ between cell types. The first ten:")
print(genes.head(10), "Two known markers of B cells:", genes.loc[["CD79A", "MS4A1"]], sep="\n")

# xi has no sign. Spearman's correlation tells the genes that are higher from those that are lower.
ranking = xa.rank_predictors(expression, cell_type == "CD19+ B")
markers = ranking[ranking["qvalue"] < 0.05][["column", "estimate", "spearman"]]
print("Higher in B cells:", markers[markers["spearman"] > 0].head(), sep="\n")
print("Lower in B cells:", markers[markers["spearman"] < 0].head(), sep="\n")

rng, runs = np.random.default_rng(0), 40
shuffled = (xa.screen(rng.permutation(cell_type), expression) for _ in range(runs))
empty = sum(not null.selected.any() for null in shuffled)
print(f"With the labels shuffled, {empty} of {runs} screens find nothing.")
