"""Checks that one input makes against itself or another, before the estimator gets it."""
