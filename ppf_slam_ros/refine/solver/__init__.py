"""Solving the graph, and reading its residuals."""
