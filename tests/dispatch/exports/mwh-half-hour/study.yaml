name: mwh-half-hour
timezone: Europe/London
network: case39.m
dispatch:
  load:
    file: load.csv
    columns:
      "Demand (MWh)": total
flowgates:
  g:
    branches: [2-3]
    gamma: 0.8
