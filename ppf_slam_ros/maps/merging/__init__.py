"""Joining maps through the landmarks that they share: `ppf-slam merge`."""
