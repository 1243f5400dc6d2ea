"""What each MPI rank runs. Importing this starts MPI."""

import argparse

from mpi4py import MPI

from paper import split, training, tuning
from paper.sizes import SIZES
from paper.world import World


def main(options: argparse.Namespace) -> None:
    part, index, link = options.as_rank
    comm = MPI.COMM_WORLD
    workers = comm.Split(int(comm.rank > 0))
    world = World(link, options.results, options.data, options.bridge, comm, workers)
    size = SIZES[options.size]
    if part == "split":
        split.run(world, size.split)
    elif part == "tuning":
        tuning.step_sizes(world, size.trainings[int(index)])
    elif part == "training":
        training.run(world, size.trainings[int(index)], options.seeds)
    else:
        from paper import race  # PyTorch's hooks are slow to import.

        race.run(world, size.race, options.seeds)
