"""The outlook: Ω and the margins for each interval of a day, as known the evening before.

`days.py` solves the simulated days and takes statistics over them, and `outage.py` does so again
with equipment out. `answer.py` defines the result, and `report.py` presents it. No trained model is
used. The package may import the rest of `scenarios`, and whatever that may import.
"""
