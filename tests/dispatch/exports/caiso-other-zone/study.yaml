name: caiso-other-zone
timezone: America/Denver
network: case39.m
dispatch:
  load:
    file: load.csv
    columns:
      "SYSTEM-TAC": total
flowgates:
  g:
    branches: [2-3]
    gamma: 0.8
