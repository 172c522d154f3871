"""From a sheet's rows, in any order and wide or long, to one row for each time."""

import numpy as np
import pandas as pd

from .names import quote
from .selection import choice_between
from .sheet import Fault, Sheet


def gather_rows(
    sheet: Sheet,
    is_long: bool,
    values: np.ndarray,
    used: np.ndarray,
    slot: np.ndarray,
    series: np.ndarray,
    names: list[str],
    faults: list[Fault],
) -> np.ndarray:
    """One row for each time. Duplicates that agree are merged; the others are a fault.

    `slot` is the time's row for each of the `used` rows; `series` is each row's place in `names`.
    """
    if not is_long and np.array_equal(slot, np.arange(len(slot))):
        unbroken = used[-1] - used[0] + 1 == len(used)
        return values[used[0] : used[-1] + 1] if unbroken else values[used]
    depth = len(names) if is_long else 1
    keys = slot * depth + series[used]
    table = np.full(((slot.max() + 1) * depth, values.shape[1]), np.nan)
    repeated = np.bincount(keys)[keys] > 1
    table[keys[~repeated]] = values[used[~repeated]]
    rows, keys = used[repeated], keys[repeated]
    groups = pd.DataFrame(values[rows]).groupby(keys)
    low, high = groups.transform("min").to_numpy(), groups.transform("max").to_numpy()
    differ = ~np.isclose(low, high, rtol=1e-9, atol=0, equal_nan=True)
    table[keys] = np.where(differ, np.nan, low)

    def describe(row: int) -> str:
        at = int(np.argmax(rows == row))
        column = int(np.argmax(differ[at]))
        twins = rows[keys == keys[at]]
        a, b = sorted(twins[f(values[twins, column])] for f in (np.nanargmin, np.nanargmax))
        numbers = sheet.row_numbers
        return (
            f"{sheet.name}, rows {numbers[a]} and {numbers[b]}: duplicate rows for one time "
            f"conflict: {quote(names[series[row] if is_long else column])} is "
            f"{values[a, column]:.10g} and {values[b, column]:.10g}. "
            f"{choice_between(sheet, int(a), int(b))}"
        )

    if differ.any():
        faults.append(Fault(rows[differ.any(axis=1)], describe))
    return table.reshape(-1, len(names))
