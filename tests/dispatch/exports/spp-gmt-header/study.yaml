name: spp-gmt-header
timezone: America/Chicago
network: case39.m
dispatch:
  load:
    file: load.csv
    columns:
      "MTLF": total
    time_column: GMTIntervalEnd
flowgates:
  g:
    branches: [2-3]
    gamma: 0.8
