name: plexos-two-properties
timezone: America/New_York
network: case39.m
dispatch:
  generation: generation.csv
flowgates:
  g:
    branches: [2-3]
    gamma: 0.8
