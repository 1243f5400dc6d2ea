"""Python runs this before the script, since `atomo run` puts its folder on PYTHONPATH.

It imports neither torch nor Atomo, because a script may set their variables before it imports them.
"""

import atexit
import importlib.machinery
import importlib.util
import json
import os
import sys
from pathlib import Path

_RANK_VARIABLES = ("RANK", "OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID")


def _warn_if_no_model(marker: Path, first_process: int) -> None:
    if os.getpid() != first_process or not marker.exists():
        return
    marker.unlink()
    if next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0":
        import logging

        logging.getLogger("atomo").warning(
            "Atomo compressed nothing, because the script trained no model under "
            "DistributedDataParallel or FSDP. Start it on several ranks; on the CPU, Accelerate "
            "also needs cpu=True, and Transformers use_cpu=True."
        )


def _watch() -> None:
    request = json.loads(os.environ.get("ATOMO_RUN", "{}"))
    if request.get("prefix") != sys.prefix:  # The script may start another environment's Python.
        return
    from wrapt import register_post_import_hook

    register_post_import_hook("atomo._run.models:watch_replicated", "torch")
    register_post_import_hook("atomo._run.models:watch_sharded", "torch.distributed.fsdp")
    register_post_import_hook("atomo._run.frameworks:watch_transformers", "transformers.trainer")
    for package in ("lightning.pytorch", "pytorch_lightning"):
        connector = f"{package}.trainer.connectors.logger_connector"
        register_post_import_hook("atomo._run.frameworks:watch_lightning", connector)
    atexit.register(_warn_if_no_model, Path(request["no_model_yet"]), request["first_process"])


def _run_the_hidden_one() -> None:
    """This file hides any other of its name, such as Debian's."""
    sys.path[:] = [folder for folder in sys.path if folder != os.path.dirname(__file__)]
    spec = importlib.machinery.PathFinder.find_spec(__name__)
    if spec is not None and spec.loader is not None:
        sys.modules[__name__] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)


_watch()
_run_the_hidden_one()
