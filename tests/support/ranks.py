"""One rank of a data-parallel training. It is here so that a spawned process can import it."""

import os

import torch
from torch.nn.parallel import DistributedDataParallel

from gridmargin.models.training import fit
from support.toy_days import small_settings


def train_one_rank(rank, folder, train, validation):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.distributed.init_process_group("gloo", f"file://{folder}/group", world_size=2, rank=rank)
    for kind in ("default", "paper"):
        options = {"wrap": DistributedDataParallel, "rank": rank, "world_size": 2}
        forecaster = fit(small_settings(kind), train, validation, seed=0, **options)
        (folder / f"{kind}-{rank}").write_bytes(forecaster.weights())
    torch.distributed.destroy_process_group()
