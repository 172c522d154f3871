"""The outlook: Ω and the margins for each interval of a day, as known the evening before."""
