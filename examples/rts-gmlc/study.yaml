# The RTS-GMLC test system with its published day-ahead unit commitment (5 to 11 July 2020).
# `python download.py` fetches its data.
name: rts-gmlc
timezone: UTC  # the files carry no zone and keep no daylight saving
network: data/rts-gmlc/RTS_GMLC.m

dispatch:
  generation: data/rts-gmlc/PLEXOS_DA_solution_generation.csv
  commitment: data/rts-gmlc/PLEXOS_DA_solution_commitment.csv
  load: data/rts-gmlc/DAY_AHEAD_regional_Load.csv
  links:
    file: data/rts-gmlc/PLEXOS_DA_solution_flow.csv
    columns: {"113_316_1": 113-316}

uncertainty:
  wind:
    forecast: data/rts-gmlc/DAY_AHEAD_wind.csv
    actual: data/rts-gmlc/REAL_TIME_wind.csv
  solar:
    forecast: data/rts-gmlc/DAY_AHEAD_pv.csv
    actual: data/rts-gmlc/REAL_TIME_pv.csv
  load:
    forecast: data/rts-gmlc/DAY_AHEAD_regional_Load.csv
    actual: data/rts-gmlc/REAL_TIME_regional_Load.csv

dispatchable: ["*_CT_*", "*_CC_*", "*_STEAM_*"]

# The dispatch was optimised on a DC model and holds no voltage schedule: thermal limits only.
transfer:
  limits: [thermal]
  shift: capacity
  min_sensitivity: 0.2

flowgates:
  out_of_1:
    branches: [107-203, 113-215, 123-217, 121-325]
    source: {areas: [1]}
    sink: {areas: [2, 3]}
    gamma: 0.7
  into_2:
    branches: [107-203, 113-215, 123-217, 318-223]
    source: {areas: [1, 3]}
    sink: {areas: [2]}
    gamma: 0.7
  out_of_3:
    branches: [325-121, 318-223]
    source: {areas: [3]}
    sink: {areas: [1, 2]}
    gamma: 0.8

submodels:
  system: [out_of_1, into_2, out_of_3]
  area_2_desk: [into_2, out_of_3]
