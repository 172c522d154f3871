name: pypsa-snapshots
timezone: UTC
network: case39.m
dispatch:
  load:
    file: loads-p_set.csv
flowgates:
  g:
    branches: [2-3]
    gamma: 0.8
