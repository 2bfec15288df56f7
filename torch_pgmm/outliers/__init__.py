"""Rows that belong to no group: the screen, the background, p-values and `outlier_score`."""
