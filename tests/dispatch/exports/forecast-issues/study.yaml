name: forecast-issues
timezone: America/New_York
network: case39.m
dispatch:
  load:
    file: load.csv
    columns:
      "RTO": total
flowgates:
  g:
    branches: [2-3]
    gamma: 0.8
