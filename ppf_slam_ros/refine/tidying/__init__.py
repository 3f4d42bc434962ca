"""Keeping a map with no ids clean."""
