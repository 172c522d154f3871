"""An empty pandapower net. Copying one is ten times quicker than making one."""

from copy import deepcopy
from functools import cache

import pandapower as pp

_template = cache(pp.create_empty_network)


def empty_net() -> pp.pandapowerNet:
    return deepcopy(_template())
