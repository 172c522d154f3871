"""The power system: its equipment, file formats, power flow and transfer capability.

From the lowest layer up, `model` holds the equipment, `power_flow` solves it, `transfer` finds each
flowgate's limit, and `formats` reads network files. `day_model.py` adds one day's plan to a grid,
and `site_forecast.py` has that plan's wind, solar and load forecasts.

Each layer may import those below it, and `tables` and `common`. Nothing here imports torch, Prefect
or Ray.
"""
