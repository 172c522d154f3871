"""How an assessor's answers fared, as the cells of a table."""

import numpy as np

HEADER = ["states", "trusted", "90% coverage", "median's miss / last margin's", 'wrong "secure"']


def cells(days: list[dict[str, np.ndarray]]) -> list[str]:
    """From what `judge` gives for each day."""
    pooled = {key: np.concatenate([day[key] for day in days]) for key in days[0]}
    said = pooled["omega"] >= 0.95
    wrong = np.sum(said & ~pooled["secure"])
    return [
        f"{len(pooled['trusted']):,}",
        f"{pooled['trusted'].mean():.1%}",
        f"{pooled['covered'].mean():.1%}",
        f"{pooled['miss'].mean() / pooled['persistence_miss'].mean():.2f}",
        f"{wrong} of {said.sum():,} ({wrong / max(said.sum(), 1):.1%})",
    ]
