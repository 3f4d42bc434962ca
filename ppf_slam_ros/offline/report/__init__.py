"""The report and the pictures of a run."""
