"""Turns a study's tables and day-ahead cases into an operating point for each 15-minute interval.

`schedule.read_schedule` is the entry point. The package may import whatever `study` may.
"""
