"""Reading the study: the tables, the outcome, the chances of review, the groups and the folds."""
