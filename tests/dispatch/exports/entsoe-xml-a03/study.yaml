name: entsoe-xml-a03
timezone: Europe/Brussels
network: case39.m
dispatch:
  load:
    file: load.xml
flowgates:
  g:
    branches: [2-3]
    gamma: 0.8
