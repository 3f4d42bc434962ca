"""The factor graph: what it holds, how new data joins it, and how it is kept small."""
