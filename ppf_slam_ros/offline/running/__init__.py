"""Running a recording, and the files that come of it."""
