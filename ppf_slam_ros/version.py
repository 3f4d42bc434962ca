"""The release. setup.py and package.xml give the same number."""

VERSION = "0.1.0"
