"""How an assessor's answers fared, as the cells of a table."""

import numpy as np

HEADER = ["states", "trusted", "90% coverage", "median's miss / last margin's", 'wrong "secure"']


def cells(days: list[dict[str, np.ndarray]]) -> list[str]:
    """From what `judge` gives for each day."""
    own = {key: np.concatenate([day[key] for day in days]) for key in days[0]}
    said = own["omega"] >= 0.95
    wrong = np.sum(said & ~own["secure"])
    return [
        f"{len(own['trusted']):,}",
        f"{own['trusted'].mean():.1%}",
        f"{own['covered'].mean():.1%}",
        f"{own['miss'].mean() / own['persistence_miss'].mean():.2f}",
        f"{wrong} of {said.sum():,} ({wrong / max(said.sum(), 1):.1%})",
    ]
