"""A study of one's own: a four-bus MATPOWER case with no unit names, and tables beside it."""

from datetime import date

import yaml

from gridmargin.study import Dispatch
from gridmargin.study.inputs import load_inputs

DAY = date(2021, 7, 18)
CASE = """function mpc = own
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  1 3   0  0 0 0 1 1 0 230 1 1.1 0.9;
  2 2  50 10 0 0 1 1 0 230 1 1.1 0.9;
  7 1 100 20 0 0 2 1 0 230 1 1.1 0.9;
  8 1  50 10 0 0 2 1 0 230 1 1.1 0.9;
];
mpc.gen = [
  1 100 0 300 -300 1 100 1 400 0;
  2  60 0 100 -100 1 100 1 100 0;
  2  40 0 100 -100 1 100 1 100 0;
];
mpc.branch = [
  1 2 0 0.05 0 500 500 500 0 0 1 -360 360;
  2 7 0 0.05 0 500 500 500 0 0 1 -360 360;
  1 7 0 0.05 0 500 500 500 0 0 1 -360 360;
  7 8 0 0.05 0 500 500 500 0 0 1 -360 360;
];
mpc.dcline = [
  1 8 1 10 10 0 0 1 1 -100 100 -50 50 -50 50 0 0;
];
"""
GATE = {"branches": ["1-7", "2-7"], "source": {"areas": [1]}, "sink": {"areas": [2]}}


def hourly(columns, days=(DAY,)):
    """A dated table. Each column is one value, or one for each hour."""
    rows = [",".join(["time", *columns])]
    for day in days:
        for hour in range(24):
            cells = (v[hour] if isinstance(v, list) else v for v in columns.values())
            rows.append(",".join([f"{day} {hour:02}:00", *map(str, cells)]))
    return "\n".join(rows) + "\n"


def write_study(folder, tables=None, **keys):
    """`tables` holds the columns of NAME.csv; those named like a key of `dispatch` become it."""
    (folder / "case.m").write_text(CASE)
    dispatch = {"cases": keys.pop("cases")} if "cases" in keys else {}
    for name, table in (tables or {}).items():
        (folder / f"{name}.csv").write_text(table if isinstance(table, str) else hourly(table))
        if name in Dispatch.model_fields:
            dispatch[name] = {"file": f"{name}.csv", **keys.pop(name, {})}
    study = {"name": "own", "network": "case.m", "flowgates": {"tie": GATE}, "dispatch": dispatch}
    (folder / "study.yaml").write_text(yaml.safe_dump(study | keys))
    return str(folder / "study.yaml")


def own_inputs(folder, tables, **keys):
    return load_inputs(write_study(folder, tables, **keys), DAY)
