"""What a transfer capability costs: against two peers, by grid size, by workers and by samples.

Usage: python benchmarks/transfer.py [--quick] [peers] [sizes]
"""

import logging
import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from transfer_parts.peers import peers
from transfer_parts.sizes import sizes

if __name__ == "__main__":
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    print("## Transfer capability\n")
    for part in [part for part in (peers, sizes) if part.__name__ in sys.argv] or (peers, sizes):
        part()
