"""What a transfer capability costs: against peers and an earlier release, and by size.

Usage: python benchmarks/transfer.py [--quick] [peers] [sizes] [screening]
"""

import logging
import sys
import warnings

from transfer_parts.peers import peers
from transfer_parts.screening import screening
from transfer_parts.sizes import sizes

if __name__ == "__main__":
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    print("## Transfer capability\n")
    parts = peers, sizes, screening
    for part in [part for part in parts if part.__name__ in sys.argv] or parts:
        part()
