name: ercot-dst-suffix
timezone: America/Chicago
network: case39.m
dispatch:
  load:
    file: load.csv
    columns:
      "ERCOT": total
    date_order: month-first
flowgates:
  g:
    branches: [2-3]
    gamma: 0.8
