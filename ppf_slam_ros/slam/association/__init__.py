"""Data association: which landmark a sighting with no id is."""
