"""Accuracy and speed benchmarks against peer estimators. Not part of the installed package."""

import os

# As in the product's own programs, and before NumPy is imported: a pool of threads would only add to the times.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
