name: standard-time-all-year
timezone: America/Toronto
network: case39.m
dispatch:
  load:
    file: load.csv
    columns:
      "Ontario Demand": total
flowgates:
  g:
    branches: [2-3]
    gamma: 0.8
