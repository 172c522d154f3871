name: zones-summed
timezone: America/New_York
network: case39.m
dispatch:
  load:
    file: load.csv
    columns:
      "Capitl": area 2
      "Centrl": area 2
      "Dunwod": area 1
      "Genese": area 2
      "Hud Vl": area 3
      "Longil": area 3
      "Mhk Vl": area 3
      "Millwd": area 1
      "N.Y.C.": area 1
      "North": area 3
      "West": area 3
flowgates:
  g:
    branches: [2-3]
    gamma: 0.8
