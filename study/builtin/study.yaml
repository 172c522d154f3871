# yaml-language-server: $schema=study.schema.json
#
# The New England 39-bus system with two 400 MW wind farms. Paths are relative to this file.
name: new-england-39
timezone: America/New_York  # defines the operating day, and applies to times with no UTC offset
network: network.json  # a pandapower .json, or a MATPOWER .m or .mat

# These tables give times of day with no date, so they fit any day. A table of your own can carry
# dates, and its path can hold {date}.
dispatch:
  generation: generation.csv  # MW, a column for each unit
  load: load.csv  # MW, a column for each area

# Errors are stated here. To learn them from history, give `forecast` and `actual` tables instead.
uncertainty:
  wind:
    units: ["wind_*"]
    error_sd: 0.2  # a share of capacity
    autocorrelation: 0.97  # from one quarter of an hour to the next
    correlation: 0.5  # between the farms
    strong: false  # true: larger errors that change faster
  load:
    error_sd: 0.03  # a share of the forecast
    autocorrelation: 0.97
    correlation: 0.5

transfer:
  limits: [thermal, voltage, reactive, active]
  shift: output  # how the source's units share a transfer: output, capacity or headroom

# A branch is FROM-TO in the flowgate's direction. A flowgate is secure while flow / TTC <= gamma.
flowgates:
  fg1:
    branches: [1-39, 2-3, 18-3, 16-15]
    source: {areas: [B, C]}
    sink: {areas: [A]}
    gamma: 0.70
  fg2:
    branches: [1-39, 2-3, 18-3, 17-16]
    source: {areas: [B]}
    sink: {areas: [A, C]}
    gamma: 0.65
  fg3:
    branches: [16-15, 16-17]
    source: {areas: [C]}
    sink: {areas: [A, B]}
    gamma: 0.60

# One joint model, and one Ω, for each of these.
submodels:
  all: [fg1, fg2, fg3]
  region_b: [fg1, fg2]
  region_c: [fg1, fg3]

scenarios:
  samples: 60000
