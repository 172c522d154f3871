name: dead-meter-noise
timezone: UTC
network: case39.m
dispatch:
  load:
    file: load.csv
uncertainty:
  wind:
    forecast: wind-forecast.csv
    actual: wind-actual.csv
flowgates:
  g:
    branches: [2-3]
    gamma: 0.8
