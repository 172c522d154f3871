"""The built-in grid with a made-up history of forecasts and actuals, whose traits are known."""

import shutil
from datetime import date

import numpy as np
import pandas as pd
import yaml
from scipy.signal import lfilter

from support import ROOT

DAY = date(2026, 6, 1)
MIDNIGHT = pd.Timestamp(DAY, tz="UTC")
TIMES = pd.date_range(MIDNIGHT - pd.Timedelta(days=40), periods=43 * 96, freq="15min", name="time")
BUILT_IN = ROOT / "study" / "builtin"
WIND, SOLAR = ["wind_17", "wind_21"], "gen_30"
LOAD_BIAS = -0.05  # of area A


def wander(rng, sites, memory, heavy_tails=False):
    """Correlated, persistent errors with an SD near 1."""
    shocks = 0.7 * rng.normal(size=(len(TIMES), 1)) + 0.7 * rng.normal(size=(len(TIMES), sites))
    if heavy_tails:
        shocks *= np.sqrt(2 / rng.chisquare(4, (len(TIMES), 1)))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)


def make_tables():
    rng = np.random.default_rng(1)

    def daily(name):
        hourly = pd.read_csv(BUILT_IN / f"{name}.csv", index_col=0)
        return hourly.iloc[TIMES.hour].set_axis(TIMES).astype(float)

    generation, load = daily("generation"), daily("load")
    sun = np.sin(np.pi * (TIMES.hour + TIMES.minute / 60 - 6) / 12).to_numpy().clip(0).round(4)
    generation[SOLAR] = 300 * sun
    wind, solar = generation[WIND], generation[[SOLAR]]
    return {
        "generation": generation,
        "load": load,
        "wind_forecast": wind.copy(),
        "wind_actual": (wind + 70 * wander(rng, 2, 0.97, heavy_tails=True)).clip(0, 400),
        "solar_forecast": solar.copy(),
        "solar_actual": (solar * (1 + 0.1 * wander(rng, 1, 0.9))).clip(lower=0),
        "load_forecast": load.copy(),
        "load_actual": load * (1 + np.array([LOAD_BIAS, 0, 0]) + 0.01 * wander(rng, 3, 0.95)),
    }


def write_study(folder, tables, **changes):
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        table.round(3).to_csv(folder / f"{name}.csv")
    shutil.copy(BUILT_IN / "network.json", folder)
    history = {
        kind: {"forecast": f"{kind}_forecast.csv", "actual": f"{kind}_actual.csv"}
        for kind in ("wind", "solar", "load")
    }
    study = yaml.safe_load((BUILT_IN / "study.yaml").read_text())
    study |= {"name": "with-history", "timezone": "UTC", "uncertainty": history, **changes}
    (folder / "study.yaml").write_text(yaml.safe_dump(study, sort_keys=False))
    return str(folder / "study.yaml")
