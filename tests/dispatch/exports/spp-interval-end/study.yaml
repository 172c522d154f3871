name: spp-interval-end
timezone: America/Chicago
network: case39.m
dispatch:
  load:
    file: load.csv
    columns:
      "MTLF": total
flowgates:
  g:
    branches: [2-3]
    gamma: 0.8
