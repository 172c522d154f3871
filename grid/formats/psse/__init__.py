"""The readers of PSS/E cases (RAW, RAWX), contingency files and monitored-element files.

`records.py` splits a file into records by the field lists in `layouts.py`, and `reader.py` builds
the Grid from them. This package may import powerio and what `formats` may.
"""
