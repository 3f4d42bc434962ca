"""Simulated runs with something wrong, and what the product must make of them. The tests use them too."""
