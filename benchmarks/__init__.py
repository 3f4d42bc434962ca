"""Accuracy and speed benchmarks against peer estimators. Not part of the installed package."""
