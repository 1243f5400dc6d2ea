"""Time the codecs on one thread, beside a memcpy and beside torch.linalg.svd.

To time another vector target than the processor's best, set ATOMO_VECTOR_TARGET, as to AVX2.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from pydoc_data.topics import topics

import torch

import atomo
import resnet
from atomo._loader import native
from report import print_machine, print_table

METHODS = [
    "qsgd:bits=4",
    "qsgd:bits=2",
    "qsgd:bits=8",
    "qsgd:levels=15,block=0,norm=l2,coding=elias",
    "terngrad",
    "lq:q=2",
    "entry:fraction=0.1",
    "hadamard:bits=1",
    "hadamard:bits=2",
    "hadamard:bits=4",
    "fourier:fraction=0.1",
    "fourier:fraction=0.1,bits=4",
    "spectral:s=1",
    "spectral:s=3",
    "spectral:s=16,shape=rows",
    "spectral:s=3,bits=4",
    "hadamard:bits=1,feedback=on",
    "lowrank:rank=4",
    "tight",
]


def seconds(*actions: Callable[[], object], repeats: int) -> list[float]:
    """The median of each, taking turns."""
    times: list[list[float]] = [[] for _ in actions]
    for _ in range(repeats):
        for action, own in zip(actions, times, strict=True):
            start = time.perf_counter()
            action()
            own.append(time.perf_counter() - start)
    return [statistics.median(own) for own in times]


def squared_norm(tensors: list[torch.Tensor]) -> float:
    return sum(float(torch.linalg.vector_norm(t, dtype=torch.float64)) ** 2 for t in tensors)


class Layers:
    """Codes some tensors again and again, in the same memory."""

    def __init__(self, method: str, tensors: list[torch.Tensor]) -> None:
        self.method = atomo.Codec(method).method
        self.codecs = [atomo.Codec(method) for _ in tensors]  # Feedback keeps a residual in each.
        self.tensors = tensors
        self.outputs = [torch.zeros_like(tensor) for tensor in tensors]
        self.rooms = [torch.empty(2 * t.nbytes + 1024, dtype=torch.uint8) for t in tensors]
        self.encode()

    def encode(self) -> None:
        layers = zip(self.codecs, self.tensors, self.rooms, strict=True)
        self.payloads = [codec.encode(tensor, out=room) for codec, tensor, room in layers]

    def decode(self) -> None:
        for codec, payload, output in zip(self.codecs, self.payloads, self.outputs, strict=True):
            codec.decode(payload, out=output)

    def copy(self) -> None:
        for tensor, output in zip(self.tensors, self.outputs, strict=True):
            output.copy_(tensor)

    def variances(self, draws: int) -> list[float]:
        """Of each tensor. Raises if the draws show a bias, or a biased method no contraction.

        With feedback, it is the squared error of a first step.
        """
        biased = "feedback=on" in self.method
        errors = [0.0] * len(self.tensors)
        bias = [torch.zeros_like(tensor) for tensor in self.tensors]
        for _ in range(draws):
            if biased:
                self.codecs = [atomo.Codec(self.method) for _ in self.tensors]
            self.encode()
            self.decode()
            for index, output in enumerate(self.outputs):
                bias[index] += output.sub_(self.tensors[index])
                errors[index] += squared_norm([output])
        if biased:
            if not sum(errors) < draws * squared_norm(self.tensors):
                raise RuntimeError(f"{self.method} does not shrink the error")
        # Independent errors of mean zero add in squares. A bias would add up `draws` times faster.
        elif not squared_norm(bias) < 1.5 * sum(errors):
            raise RuntimeError(f"{self.method} is biased")
        return [error / draws for error in errors]


def against_memcpy(gradients: list[torch.Tensor], methods: list[str]) -> None:
    rows = []
    for method in methods:
        layers = Layers(method, gradients)
        copy, encode, decode = seconds(layers.copy, layers.encode, layers.decode, repeats=15)
        ratio = sum(t.nbytes for t in gradients) / sum(p.nbytes for p in layers.payloads)
        variance = sum(layers.variances(draws=6)) / squared_norm(gradients)
        times = [f"{encode * 1e3:.1f}", f"{decode * 1e3:.1f}", f"{(encode + decode) / copy:.1f}"]
        rows.append([f"`{method}`", f"{ratio:.1f}", f"{variance:.3g}", *times])
    title = f"ResNet-18, {native.vector_target()}"
    header = [title, "Compression", "Variance", "Encode, ms", "Decode, ms", "Both / memcpy"]
    print_table(header, rows)


def against_svd(name: str, budget: int, matrices: list[torch.Tensor], draws: int) -> list[str]:
    spectra: list[torch.Tensor] = []

    def svd() -> None:
        spectra[:] = [torch.linalg.svd(matrix, full_matrices=False).S for matrix in matrices]

    layers = Layers(f"spectral:s={budget}", matrices)
    (theirs,) = seconds(svd, repeats=1 if name == "GPT-2" else 5)
    (ours,) = seconds(layers.encode, repeats=5)
    exact = []
    for values in (spectrum.double() for spectrum in spectra):
        chances = atomo.probabilities(values, budget)
        exact.append(float((values.square() * (1 / chances - 1))[chances > 0].sum()))
    measured = layers.variances(draws)
    worst = max(own / best for own, best in zip(measured, exact, strict=True) if best > 0)
    speed = [f"{theirs * 1e3:.0f}", f"{ours * 1e3:.1f}", f"{theirs / ours:.1f}"]
    return [f"{name}, s={budget}", *speed, f"{sum(measured) / sum(exact):.2f}", f"{worst:.2f}"]


def paper_fold(gradient: torch.Tensor) -> torch.Tensor:
    return gradient.view(-1, 2 * gradient[0, 0].numel()) if gradient.dim() == 4 else gradient


def gpt2_gradients() -> list[torch.Tensor]:
    """Of the pretrained model, on 1,024 tokens of Python's language reference."""
    from transformers import AutoModelForCausalLM, AutoTokenizer

    model = AutoModelForCausalLM.from_pretrained("openai-community/gpt2")
    tokenizer = AutoTokenizer.from_pretrained("openai-community/gpt2")
    text = "\n".join(topics.values())
    tokens = torch.tensor(tokenizer(text, truncation=True, max_length=1024).input_ids).view(2, -1)
    matrices = [parameter for parameter in model.parameters() if parameter.dim() == 2]
    return list(torch.autograd.grad(model(tokens, labels=tokens).loss, matrices))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-gpt2", action="store_true", help="skip the 550 MB download")
    parser.add_argument("--methods", nargs="+", help="time only these, and no SVD")
    options = parser.parse_args()
    print_machine()
    matrices = [gradient for gradient in resnet.gradients(seed=0) if gradient.dim() > 1]
    large = [] if options.no_gpt2 or options.methods else gpt2_gradients()
    torch.set_num_threads(1)
    against_memcpy(matrices, options.methods or METHODS)
    if options.methods:
        return
    rows = [against_svd("ResNet-18", 3, [paper_fold(matrix) for matrix in matrices], draws=40)]
    if large:
        rows.append(against_svd("GPT-2", 16, large, draws=8))
    header = ["", "SVD, ms", "Encode, ms", "Speed-up", "Variance / exact SVD's", "Worst layer"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
