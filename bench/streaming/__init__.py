"""The streaming benchmark: `python -m bench streaming --help`."""
