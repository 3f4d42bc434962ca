"""The calibration in users' terms, and its file."""
