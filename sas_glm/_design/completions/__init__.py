"""Completing the rows that lack a reviewed covariate, in a few weighted ways."""
