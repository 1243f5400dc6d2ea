"""Two DDP ranks train the README's CNN, plainly and with each hook, taking turns."""

import tempfile
from functools import partial

import torch
import torch.distributed as dist

import hooks
from atomo._dist.groups import new_threads_do_not_preempt
from paper.records import Record, rounded
from paper.sizes import Race
from paper.world import World, share_of
from tasks import Cnn, fashion


class _Runner:
    def __init__(self, task: Cnn, label: str, seed: int) -> None:
        torch.manual_seed(seed)
        self.model = hooks.wrap(task.model(), label, bucket_view=False)
        self.seconds = 0.0
        self.curve: list[list[float]] = []  # Steps, seconds and accuracy.
        self._task = task
        self._optimizer = task.optimizer(self.model)
        self._schedule = task.schedule(self._optimizer)

    def train(self, batches: torch.Tensor) -> None:
        self.model.train()
        for batch in batches:
            self._optimizer.zero_grad()
            self._task.loss(self.model, batch).backward()
            self._optimizer.step()
            self._schedule.step()


def run(world: World, race: Race, seeds: list[int]) -> None:
    kept = ("steps", "steps_a_turn", "test_images")
    settings = {name: getattr(race, name) for name in kept}
    record = world.record(f"race-{world.link}", **settings, link=world.link)
    world.results.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=world.results) as own:
        store = f"file://{world.from_first(lambda: own)}/store"
        # Where cores are few this helps PyTorch's hooks, as it does Atomo's own connections.
        with new_threads_do_not_preempt():
            dist.init_process_group("gloo", store, rank=world.comm.rank, world_size=2)
        task = Cnn()
        task.steps = race.steps
        for seed in seeds:
            _race(world, race, record, task, seed)
        dist.destroy_process_group()
        world.rendezvous()


def _race(world: World, race: Race, record: Record, task: Cnn, seed: int) -> None:
    labels = [hooks.PLAIN, hooks.FP16, hooks.POWER_SGD, *race.methods]
    runners = {
        label: _Runner(task, label, seed)
        for label in labels
        if not record.find(label=label, seed=seed)
    }
    share = share_of(race.test_images, world.comm.rank, 2)
    test = [part[share] for part in fashion.load("test")]
    steps = 0
    for batches in task.batches(2, seed)[:, world.comm.rank].split(race.steps_a_turn):
        steps += len(batches)
        for label, runner in runners.items():
            runner.seconds += world.seconds(partial(runner.train, batches))
            accuracy = 50 * sum(world.gather(fashion.accuracy(runner.model.module, *test)))
            runner.curve.append([steps, rounded(runner.seconds), rounded(accuracy)])
            world.say(
                f"seed {seed}, step {steps}/{race.steps}, {label}: {accuracy:.1f}% after "
                f"{runner.seconds:.1f} s"
            )
    for label, runner in runners.items():
        hooks.shared_gradient(label, runner.model)
        record.add(label=label, seed=seed, curve=runner.curve)
