"""The names of the built-in study and kinds of model.

They are kept apart from the study and the models, so that `--help` needs no slow import.
"""

from typing import Literal

BUILT_IN_STUDY = "new-england-39"


ModelKind = Literal[
    "default",
    "gaussian-mixture",
    "zuko-nsf",
    "paper",
    "independent",
    "dan-nfn",
    "clayton",
    "frank",
    "kde",
    "persistence",
]
COPULA_KINDS = ("clayton", "frank")
PAPER_KINDS = ("paper", "independent", "dan-nfn", *COPULA_KINDS)
