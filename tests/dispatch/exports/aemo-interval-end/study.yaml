name: aemo-interval-end
timezone: Australia/Brisbane
network: case39.m
dispatch:
  load:
    file: load.csv
    columns:
      "TOTALDEMAND": total
flowgates:
  g:
    branches: [2-3]
    gamma: 0.8
