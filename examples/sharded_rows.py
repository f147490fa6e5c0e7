"""Each rank reads only its own rows of a .npy file, and all solve one problem together.

torchrun --standalone --nproc-per-node 2 examples/sharded_rows.py A.npy b.npy --lam 5e-4
"""

import argparse
import datetime
import os

import numpy as np
import torch
import torch.distributed as dist

import gpudca

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("A", help="row-major, so that a rank's rows are one stretch of the file")
parser.add_argument("b")
parser.add_argument("--lam", type=float, default=5e-4)
parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
parser.add_argument("--output", help="a .npy file for x")
options = parser.parse_args()

if options.device == "cuda":
    torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
transport = "nccl" if options.device == "cuda" else "gloo"
dist.init_process_group(transport, timeout=datetime.timedelta(minutes=5))
rank, size = dist.get_rank(), dist.get_world_size()

A, b = np.load(options.A, mmap_mode="r"), np.load(options.b, mmap_mode="r")
mine = slice(len(A) * rank // size, len(A) * (rank + 1) // size)
penalty = gpudca.L1MinusL2(options.lam)
result = gpudca.distributed.solve(A[mine], b[mine], penalty, device=options.device)

if rank == 0:
    print(result)
    if options.output:
        np.save(options.output, result.x)
dist.destroy_process_group()
