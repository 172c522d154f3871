"""Reads a study: the YAML file that names a network, its dispatch and its flowgates.

`schema` defines the keys, `loading` reads and validates the file, and `inputs` loads everything
that it names. `dispatch/` turns its tables into an operating point for each interval of a day.

The package may import `estimation`, `grid`, `infra`, `tables` and `common`. It must not load torch,
Prefect or Ray.
"""

from .fields import Table, TableFile
from .flowgate_keys import Flowgate, Region
from .loading import BUILT_IN_FOLDER, load_study
from .schema import Dispatch, Study, Uncertainty

__all__ = [
    "BUILT_IN_FOLDER",
    "Dispatch",
    "Flowgate",
    "Region",
    "Study",
    "Table",
    "TableFile",
    "Uncertainty",
    "load_study",
]
