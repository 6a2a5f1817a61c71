"""Stepwise search, best subsets and the lasso on the diabetes data.

The data is from Efron, Hastie, Johnstone and Tibshirani, "Least Angle Regression": pip install scikit-learn matplotlib.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes

import ooreg
import ooreg.plot

patients = load_diabetes(as_frame=True).frame
full = ooreg.lm("target ~ .", patients)
subsets, lasso = full.best_subsets(), ooreg.elastic_net("target ~ .", patients)
print(full.step().trace, subsets[["cp", "bic", "terms"]].to_string(), lasso, sep="\n\n")

figure, axes = plt.subplots(1, 3, figsize=(16, 4.5), layout="constrained")
ooreg.plot.subsets(subsets, ax=axes[0])
ooreg.plot.path(lasso, ax=axes[1])
ooreg.plot.cross_validation(lasso, ax=axes[2])
figure.savefig("selection.png")
