"""The features that depend on names which PyTorch or a framework may change."""

import functools
import importlib.util
import inspect
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

_P = ParamSpec("_P")
_R = TypeVar("_R")

_FSDP = "torch.distributed.fsdp"
_FSDP_MODULE = f"{_FSDP}:FSDPModule"
_DDP = "torch.nn.parallel:DistributedDataParallel"
_FABRIC = "lightning_fabric" if importlib.util.find_spec("lightning_fabric") else "lightning.fabric"
_LIGHTNING = "pytorch_lightning" if _FABRIC == "lightning_fabric" else "lightning.pytorch"
_USE_BACKEND = 'init_process_group("atomo") compresses such a model without atomo.register'


@dataclass(frozen=True)
class Feature:
    title: str
    needs: dict[str, str]
    """For each module or `module:Class`, the names that it must have, separated by spaces."""
    remedy: str = "upgrade Atomo, or go back to a release that has it"

    @property
    def library(self) -> str:
        return next(iter(self.needs)).partition(":")[0].partition(".")[0]

    def missing(self) -> list[str]:
        """Import the library, and return the needed names that it lacks."""
        return [
            f"{path.rpartition(':')[2]}.{name}"
            for path, names in self.needs.items()
            for name in names.split()
            if not _defines(path, name)
        ]

    def status(self) -> str:
        """Return "yes", or why the feature cannot be used."""
        if importlib.util.find_spec(self.library) is None:
            return f"{self.library} is not installed"
        try:
            missing = self.missing()
        except Exception as error:  # A broken framework can raise anything when it is imported.
            return f"no: {self.library} did not import ({error})"
        return f"no: {self.library} lacks {', '.join(missing)}" if missing else "yes"

    def error(self, name: str) -> ValueError:
        version = getattr(importlib.import_module(self.library), "__version__", "")
        return ValueError(
            f"Atomo's support for {self.title} needs {name}, which {self.library} {version} lacks; "
            f"{self.remedy}"
        )

    def guard(self, function: Callable[_P, _R]) -> Callable[_P, _R]:
        """Decorate a function, so that a missing name raises an error that names this feature."""

        @functools.wraps(function)
        def guarded(*args: _P.args, **kwargs: _P.kwargs) -> _R:
            try:
                return function(*args, **kwargs)
            except (AttributeError, ImportError) as error:
                raise self.error(", ".join(self.missing()) or error.name or str(error)) from error

        return guarded


def _defines(path: str, name: str) -> bool:
    """An instance's attribute counts if the class annotates it, or an initialiser mentions it."""
    try:
        owner = pkgutil.resolve_name(path)
    except (AttributeError, ImportError):
        return False
    classes = getattr(owner, "__mro__", ())
    if hasattr(owner, name) or any(name in inspect.get_annotations(cls) for cls in classes):
        return True
    methods = [item for cls in classes for item in vars(cls).values() if inspect.isfunction(item)]
    setters = [inspect.unwrap(method) for method in methods if "init" in method.__name__]
    return any(name in method.__code__.co_names for method in setters)


GROUPS = Feature("process groups", {"torch.distributed:ProcessGroup": "_device_types _get_backend"})
MESHES = Feature("device meshes", {"torch.distributed.device_mesh": "_mesh_resources"})
DDP = Feature("DDP", {_DDP: "_delay_all_reduce_params"})
PYTHON_HOOK = Feature(
    "atomo.hook",
    {_DDP: "_comm_hooks", "torch.distributed.distributed_c10d": "_world"},
    "use atomo.register",
)
NCCL_BACKEND = Feature(
    'the "atomo" backend on GPUs',
    {
        "torch.distributed:Backend": "_plugins",
        "torch.distributed.distributed_c10d": "_DistributedBackendOptions",
    },
)
ORIGINS = Feature(
    'the "atomo" backend',
    {
        "torch._C": "_current_graph_task_id _current_autograd_node Future",
        "torch.distributed.algorithms.join:Join": "_joinables",
        "torch.distributed.algorithms.join:Joinable": "_join_config",
    },
    "use atomo.register",
)
REPLICATE = Feature(
    "replicate",
    {
        "torch.distributed._composable.replicate:_ReplicateState": "lazy_init has_initialized "
        "_ddp _param_list _param_names"
    },
    _USE_BACKEND,
)
SCALER = Feature("scaler=", {"torch.amp:GradScaler": "_scale _lazy_init_scale_growth_tracker"})
FULLY_SHARD = Feature(
    "fully_shard",
    {
        _FSDP_MODULE: "set_custom_reduce_scatter _get_fsdp_state",
        f"{_FSDP}._fully_shard._fsdp_collectives": "foreach_reduce",
        f"{_FSDP}._fully_shard._fsdp_param_group:FSDPParamGroup": "_reduce_scatter_comm",
        f"{_FSDP}._fully_shard._fsdp_param:FSDPParam": "_module_info padded_sharded_param_size",
    },
    _USE_BACKEND,
)
HYBRID_SHARD = Feature("hybrid fully_shard", {_FSDP_MODULE: "set_custom_all_reduce"}, _USE_BACKEND)
FLAT_FSDP = Feature(
    "FullyShardedDataParallel",
    {
        f"{_FSDP}:FullyShardedDataParallel": "fsdp_modules _handle",
        f"{_FSDP}:FlatParameter": "_numels_with_padding _is_padding_mask _param_infos "
        "_shared_param_infos _shapes _strides _contiguities _params",
    },
    _USE_BACKEND,
)
RUN_REPLICATED = Feature(
    "atomo run with DDP", {_DDP: "_pre_forward", "torch": "_disable_dynamo"}, "use atomo.register"
)
RUN_SHARDED = Feature(
    "atomo run with FSDP",
    {
        f"{_FSDP}._fully_shard._fsdp_state:FSDPState": "_root_pre_forward _is_root",
        f"{_FSDP}.fully_sharded_data_parallel": "_root_pre_forward",
    },
    "use atomo.register",
)
HOROVOD = Feature(
    "Horovod's optimizer", {"torch:Tensor": "_version _indices _values", "torch": "_foreach_copy_"}
)
TREES = Feature(
    "advise and broadcast_optimizer_state", {"torch.utils._pytree": "tree_leaves tree_map_only"}
)
FABRIC = Feature("Fabric", {f"{_FABRIC}.wrappers:_FabricModule": "_forward_module"})
LIGHTNING_LOGS = Feature(
    "Lightning's loggers",
    {
        f"{_LIGHTNING}:Trainer": "_logger_connector",
        f"{_LIGHTNING}.loops.fit_loop:_FitLoop": "_should_accumulate",
        f"{_LIGHTNING}.trainer.connectors.logger_connector:_LoggerConnector": "log_metrics "
        "should_update_logs update_train_step_metrics",
    },
)
ACCELERATE = Feature("Accelerate", {"accelerate:Accelerator": "_models"})
TRANSFORMERS = Feature(
    "Transformers",
    {"transformers:Trainer": "_save_optimizer_and_scheduler _load_optimizer_and_scheduler"},
)

FEATURES = [feature for feature in list(globals().values()) if isinstance(feature, Feature)]
