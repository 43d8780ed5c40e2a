"""The release number, in a file that imports nothing."""

VERSION = "1.1.0"
