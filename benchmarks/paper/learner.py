"""One network under plain SGD, on a server and its workers."""

import contextlib
import zlib
from collections.abc import Iterator

import torch
from torch.nn.functional import cross_entropy

from paper import data
from paper.communicator import Communicator
from paper.models import MODELS
from paper.sizes import Contender, Job
from paper.world import World

_IMAGES_FOR_NORMS = 256


class Learner:
    """Rank 0 is the server. Under the other exchanges it takes no part."""

    def __init__(self, world: World, job: Job, seed: int) -> None:
        self._world, self._job, self._seed = world, job, seed
        self._data = data.load(job.data, world.data)
        self.seconds = self.payload_bytes = 0.0
        torch.manual_seed(seed)
        self.model = MODELS[job.model](job.width, self._data.channels)
        for module in self.model.modules():
            if isinstance(module, torch.nn.BatchNorm2d):
                module.momentum = 1.0  # See `accuracy`.
        parameters = list(self.model.parameters())
        # One buffer each, so that an update is one operation and a broadcast one call.
        self.weights = torch.cat([parameter.detach().flatten() for parameter in parameters])
        self.gradient = torch.zeros_like(self.weights)
        sizes = [parameter.numel() for parameter in parameters]
        parts = zip(parameters, self.weights.split(sizes), self.gradient.split(sizes), strict=True)
        self._gradients = []
        for parameter, weights, gradient in parts:
            parameter.data = weights.view_as(parameter)
            parameter.grad = gradient.view_as(parameter)
            self._gradients.append(parameter.grad)

    @contextlib.contextmanager
    def connect(self, contender: Contender, step: int) -> Iterator[Communicator]:
        """Its random words follow from the seed and the step, so a resumed run draws the same."""
        world = self._world
        comm = world.comm if contender.exchange == "server" else world.workers
        # The seed 0 would draw other words among the workers alone than with the server.
        seed = max(self._seed << 32 | step, 1)
        opened = Communicator(world.bridge, comm, contender.full_method, seed, self._gradients)
        yield opened
        world.rendezvous()
        opened.close()

    def compute(self, step: int) -> float:
        """Find a worker's gradient, and return its loss."""
        if self._world.is_first:
            return 0
        size = self._job.batch_size
        images, labels = self._data.training_batch(self._seed, step, size, self._world.share(size))
        self.gradient.zero_()
        loss = cross_entropy(self.model(images), labels)
        loss.backward()
        return loss.item()

    def update(self, contender: Contender, communicator: Communicator, step_size: float) -> None:
        if contender.exchange == "server":
            communicator.reduce_to_server()
            if self._world.is_first:
                self.weights.sub_(self.gradient, alpha=step_size)
            communicator.broadcast_from_server(self.weights)
        elif not self._world.is_first:
            communicator.all_reduce()
            self.weights.sub_(self.gradient, alpha=step_size)

    def train(self, contender: Contender, step_size: float, steps: range) -> list[float]:
        """Take the steps, add their time to `seconds`, and return the workers' mean losses."""
        losses = []
        with self.connect(contender, steps.start) as communicator:

            def run() -> None:
                for step in steps:
                    losses.append(self.compute(step))
                    self.update(contender, communicator, step_size)

            self.seconds += self._world.seconds(run)
            self.payload_bytes += self._world.gather(communicator.totals().payload_bytes)[1]
        self._settle()
        return torch.tensor(self._world.gather(losses)[1:]).mean(0).tolist()

    def _settle(self) -> None:
        """Check that the workers agree, and give the server their weights."""
        world = self._world
        if len(set(world.gather(zlib.crc32(self.weights.numpy().data))[1:])) > 1:
            raise RuntimeError("the workers' weights differ")
        world.comm.Bcast(self.weights.numpy(), root=1)

    @torch.no_grad()
    def accuracy(self, most_images: int) -> float:
        """In per cent, on the first test images. The workers share them.

        Batch norm's statistics are first taken afresh. Running ones lag behind the weights, and so
        would add noise and count against large or noisy steps.
        """
        count = min(most_images, len(self._data.test[1]))
        right = 0
        if not self._world.is_first:
            images, labels = self._data.test_batch(self._world.share(count))
            size = min(_IMAGES_FOR_NORMS, len(self._data.train[1]))
            self.model(self._data.training_batch(0, 0, size)[0])
            self.model.eval()
            guesses = torch.cat([self.model(part).argmax(1) for part in images.split(100)])
            self.model.train()
            right = int((guesses == labels).sum())
        return 100 * sum(self._world.gather(right)) / count
