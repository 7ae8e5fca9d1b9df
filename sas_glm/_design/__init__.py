"""From a formula and tables to the estimator's rows: the study, its columns, and their blocks."""
