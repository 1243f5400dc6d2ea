"""What docs/guides/language-models.md says of LoRA: frozen weights beside thin trained factors."""

import torch
from torch import nn

from ranks import shared_launch
from training import noise, relative_error, train, wrap

WIDTH, RANK = 512, 8


class Adapted(nn.Module):
    def __init__(self):
        super().__init__()
        self.base = nn.Linear(WIDTH, WIDTH).requires_grad_(False)
        self.down = nn.Linear(WIDTH, RANK, bias=False)
        self.up = nn.Linear(RANK, WIDTH, bias=False)

    def forward(self, seed):
        inputs = noise((16, WIDTH), seed)
        return (self.base(inputs) + self.up(self.down(inputs))).square().mean()


def only_the_factors_travel_and_they_shrink():
    exact = train(wrap(Adapted, None)[0])
    for method, used, ratio, error in [
        ("qsgd:bits=4", "qsgd:bits=4", 7.4, 0.2),
        ("hadamard:bits=2", "hadamard:bits=2", 13, 0.4),
        ("tight", "hadamard:bits=1", 22, 0.8),
    ]:
        model, state = wrap(Adapted, method)
        estimates = train(model)
        stats = state.stats()
        methods = {layer["name"]: layer["method"] for layer in stats["layers"]}
        assert methods == {"down.weight": used, "up.weight": used}
        assert stats["dense_bytes"] == len(exact) * 2 * WIDTH * RANK * 4
        assert stats["dense_bytes"] > ratio * stats["payload_bytes"]
        assert 0 < relative_error(estimates[-1], exact[-1]) < error
        assert model.module.base.weight.grad is None


def a_factor_that_starts_at_zero_gives_the_other_no_noise():
    for method in ["qsgd:bits=4", "hadamard:bits=2", "tight"]:
        model, _ = wrap(Adapted, method)
        nn.init.zeros_(model.module.up.weight)
        *_, down, up = train(model, steps=1)[0]
        assert torch.count_nonzero(down) == 0 < torch.count_nonzero(up), method


test_adapters = shared_launch(
    2,
    [
        only_the_factors_travel_and_they_shrink,
        a_factor_that_starts_at_zero_gives_the_other_no_noise,
    ],
)
