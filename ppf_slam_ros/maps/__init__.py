"""The map as a value, its file, surveys, and safe saving."""
