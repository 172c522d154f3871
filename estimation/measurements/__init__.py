"""Reading the control room's measurements from tables.

`states.py` gives the `StateTable`, with one row for each instant. `exports.py` reads a historian's
export, `tags.py` reads the tag list, and `recent.py` handles values that are posted a few at a
time. An analogue is a measured value such as MW or voltage. A setting is a status, a switch or tap
position, or a rating.

This package knows no network. It may import `tables` and `common`.
"""
