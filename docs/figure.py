"""Draws the README's picture. Run it from the top of a clone."""

import sas_glm as sas

rows = sas.datasets.load_nhanes().dropna(subset=["bmi", "hdl", "told_diabetes"])
labeled = rows.sample(500, random_state=0)
formula = "high_hba1c ~ age + bmi + hdl | told_diabetes + takes_pills"
res = sas.fit(formula, labeled, rows.drop(labeled.index), imputer="guided", n_repeats=10)
ax = res.plot_coefficients(
    sas.fit_supervised(formula, labeled, n_repeats=10), standardize=True, exponentiate=True
)
ax.figure.savefig("docs/figure.png", dpi=90)
