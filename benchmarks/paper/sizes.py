"""What is run, at each of the three sizes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Contender:
    label: str
    method: str
    exchange: str = "server"
    """A dedicated server, or `allgather` or `scatter` among the workers alone."""

    def over(self, exchange: str) -> "Contender":
        return Contender(f"{self.label}, {exchange}", self.method, exchange)

    @property
    def full_method(self) -> str:
        if self.exchange == "server":
            return self.method
        return f"{self.method}{',' if ':' in self.method else ':'}exchange={self.exchange}"


DENSE = Contender("Dense SGD", "dense")
SPECTRAL = {
    s: Contender(f"Spectral, s = {s}", f"spectral:s={s},draw=independent") for s in range(1, 5)
}
# The paper's b bits leave out the sign, and so give 2^b - 1 levels above zero.
QSGD = {
    b: Contender(f"QSGD, {b}-bit", f"qsgd:levels={2**b - 1},block=0,norm=l2,coding=elias")
    for b in (1, 2, 4, 8)
}
TERNGRAD = Contender("TernGrad", "terngrad")
DEFAULT = Contender("Atomo's default", "qsgd:bits=4")

PEER_EXCHANGES = ("allgather", "scatter")
CONTENDERS = (
    DENSE,
    *SPECTRAL.values(),
    *QSGD.values(),
    TERNGRAD,
    DEFAULT,
    *map(SPECTRAL[3].over, PEER_EXCHANGES),
)
SPLIT_CONTENDERS = (
    *(DENSE, SPECTRAL[3], QSGD[4], TERNGRAD, DEFAULT),
    *(own.over(exchange) for own in (DENSE, SPECTRAL[3], DEFAULT) for exchange in PEER_EXCHANGES),
)


@dataclass(frozen=True)
class Job:
    """A network on a data set."""

    model: str
    width: int
    """Channels of the first convolution. The paper's networks have 64."""
    data: str
    batch_size: int
    """Over all workers."""

    @property
    def name(self) -> str:
        return f"{self.model}-{self.data}"


@dataclass(frozen=True)
class Training:
    job: Job
    workers: int
    tuning_steps: int
    first_exponent: int
    """The search for a step size starts at this power of two."""
    most_steps: int
    steps_a_turn: int
    """Between evaluations."""
    test_images: int
    targets: tuple[float, ...]
    """Accuracies in per cent, rising. A run stops at the last."""
    rate: str = "100mbit"
    contenders: tuple[Contender, ...] = CONTENDERS


@dataclass(frozen=True)
class Split:
    job: Job
    workers: tuple[int, ...]
    repeats: int
    rate: str = "100mbit"
    contenders: tuple[Contender, ...] = SPLIT_CONTENDERS


@dataclass(frozen=True)
class Gradients:
    job: Job
    steps: int
    """Of dense training, before the gradient is taken."""
    draws: int


@dataclass(frozen=True)
class Race:
    steps: int
    steps_a_turn: int
    test_images: int
    rates: tuple[str, ...] = ("100mbit", "1gbit", "10gbit")
    methods: tuple[str, ...] = ("qsgd:bits=4", "hadamard:bits=2", "tight")


@dataclass(frozen=True)
class Size:
    links: str
    seeds: tuple[int, ...]
    gradients: Gradients
    split: Split
    trainings: tuple[Training, ...]
    race: Race


def _full(model: str, data: str, targets: tuple[float, ...]) -> Training:
    return Training(Job(model, 64, data, 512), 16, 1000, -3, 20_000, 100, 30_000, targets)


_RACE = Race(steps=624, steps_a_turn=78, test_images=10_000)

SIZES = {
    "paper": Size(
        links="cluster",
        seeds=(1, 2, 3),
        gradients=Gradients(Job("resnet18", 64, "cifar10", 128), steps=400, draws=64),
        split=Split(Job("resnet34", 64, "cifar10", 512), (2, 4, 8, 16), repeats=9),
        trainings=(
            _full("resnet18", "cifar10", (60, 70, 80, 85)),
            _full("resnet18", "svhn", (75, 80, 85, 90)),
            _full("vgg11", "cifar10", (60, 70, 80, 85)),
            _full("vgg11", "svhn", (75, 80, 85, 90)),
        ),
        race=_RACE,
    ),
    "small": Size(
        links="shaped",
        seeds=(1, 2, 3),
        gradients=Gradients(Job("resnet18", 64, "fashion", 32), steps=30, draws=32),
        split=Split(Job("resnet34", 8, "fashion", 512), (2, 4, 8, 16), repeats=3),
        trainings=(
            Training(Job("vgg11", 8, "fashion", 64), 2, 100, -3, 400, 20, 2000, (65, 70, 75)),
            Training(Job("resnet18", 8, "fashion", 64), 2, 75, -3, 300, 25, 1000, (55, 60, 65)),
        ),
        race=_RACE,
    ),
    "smoke": Size(
        links="local",
        seeds=(1,),
        gradients=Gradients(Job("resnet18", 8, "fashion", 16), steps=2, draws=32),
        # On AVX2, torch 2.16 crashes in a strided 1x1 convolution of 4 channels laid out last.
        split=Split(Job("resnet34", 8, "fashion", 8), (2,), repeats=1, rate="1gbit"),
        trainings=(
            Training(Job("vgg11", 4, "fashion", 16), 2, 3, -3, 12, 6, 100, (20, 90), "1gbit"),
        ),
        race=Race(steps=20, steps_a_turn=10, test_images=200, rates=("1gbit",)),
    ),
}
