"""Ranks run benchmarks/hooks.py. The second argument names their link."""

import sys
from argparse import Namespace
from functools import partial

import hooks
import resnet
from gpu_report.workers import rank


def main() -> None:
    with rank.joined() as device:
        options = Namespace(methods=hooks.METHODS, bucket_view=False, repeats=9, batch_size=128)
        name, make_model = "ResNet-18", resnet.resnet18
        if device.type == "cpu":
            options.repeats, options.batch_size = 3, 2
            name, make_model = "A small ResNet", partial(resnet.resnet, (1, 1, 1), 16, channels=3)
        figures = hooks.compare(options, device, make_model)
        for method, seconds in figures.exchange_seconds.items():
            rank.report(
                {
                    "model": name,
                    "link": sys.argv[2],
                    "method": method,
                    "exchange_ms": 1e3 * seconds,
                    "step_ms": 1e3 * figures.step_seconds[method],
                    "squared_error": figures.squared_errors.get(method),
                }
            )


if __name__ == "__main__":
    main()
