"""Tunes each contender's step size, by short runs from a seed that no timed run uses."""

import math
from functools import partial
from statistics import fmean

from paper.learner import Learner
from paper.records import Record, rounded
from paper.search import best_exponent
from paper.sizes import Contender, Training
from paper.world import World

SEED = 0


def step_sizes(world: World, training: Training) -> dict[Contender, float]:
    """Runs only what the results lack."""
    job, steps = training.job, training.tuning_steps
    record = world.record(f"tuning-{job.name}", job=job, workers=training.workers, steps=steps)
    found = {}
    for contender in training.contenders:
        loss_at = partial(_loss, world, training, record, contender)
        found[contender] = 2.0 ** best_exponent(training.first_exponent, loss_at)
    return found


def _loss(
    world: World, training: Training, record: Record, contender: Contender, exponent: int
) -> float | None:
    """The mean training loss over the last third of the run, or None if it diverged."""
    key = {"method": contender.method, "exchange": contender.exchange, "exponent": exponent}
    if (run := record.find(**key)) is not None:
        return None if run["loss"] is None else float(run["loss"])
    learner = Learner(world, training.job, SEED)
    losses = learner.train(contender, 2.0**exponent, range(training.tuning_steps))
    mean = fmean(losses[2 * len(losses) // 3 :])
    loss = rounded(mean) if math.isfinite(mean) else None
    record.add(**key, loss=loss)
    place = f"{training.contenders.index(contender) + 1}/{len(training.contenders)}"
    world.say(f"{place} {contender.label} at 2^{exponent}: loss {mean:.3f}")
    return loss
