"""The forecasters' names. Apart from their settings, so that `--help` loads no pydantic."""

from typing import Literal

Kind = Literal[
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
