"""The release. setup.py reads it here; package.xml cannot, and a test keeps the two alike."""

VERSION = "0.2.0"
