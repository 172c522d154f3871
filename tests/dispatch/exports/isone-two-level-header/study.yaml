name: isone-two-level-header
timezone: America/New_York
network: case39.m
dispatch:
  load:
    file: load.csv
    columns:
      "Day-Ahead Demand": total
flowgates:
  g:
    branches: [2-3]
    gamma: 0.8
