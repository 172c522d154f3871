name: caiso-end-column
timezone: America/Los_Angeles
network: case39.m
dispatch:
  load:
    file: load.csv
    columns:
      "SYSTEM-TAC": total
    time_column: INTERVALENDTIME_GMT
flowgates:
  g:
    branches: [2-3]
    gamma: 0.8
