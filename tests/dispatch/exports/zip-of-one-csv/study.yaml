name: zip-of-one-csv
timezone: America/New_York
network: case39.m
dispatch:
  load:
    file: load.zip
flowgates:
  g:
    branches: [2-3]
    gamma: 0.8
