"""Ctrl-C may come between any two steps of Python, and must not leave the coordinator stuck."""

import itertools
import sys

import torch

import atomo.horovod as hvd
from ranks import run_ranks


def interrupt_at(moment):
    """Python sees a signal as a function starts, and once one that is written in C has returned."""
    moments = itertools.count()

    def profile(_frame, event, _argument):
        if event in ("call", "c_return") and next(moments) == moment:
            raise KeyboardInterrupt  # This also ends the profiling.

    sys.setprofile(profile)


def interrupt_everywhere():
    for moment in itertools.count():
        hvd.init()
        hvd.barrier()
        try:
            interrupt_at(moment)
            hvd.barrier()
            sys.setprofile(None)
            return moment
        except KeyboardInterrupt:
            assert hvd.allreduce(torch.ones(1)) == 1
        finally:
            hvd.shutdown()


def test_the_coordinator_outlives_ctrl_c_at_any_moment_of_a_call():
    (moments,) = run_ranks(1, interrupt_everywhere)
    assert moments > 20
