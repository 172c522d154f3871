name: mwh-quarter-hour
timezone: Europe/Berlin
network: case39.m
dispatch:
  load:
    file: load.csv
    columns:
      "Netzlast [MWh] Originalauflösungen": total
flowgates:
  g:
    branches: [2-3]
    gamma: 0.8
