"""Opens the store through which the ranks of `init()` meet."""

import atexit
import functools

from torch.distributed import HashStore, Store
from torch.distributed.constants import default_pg_timeout
from torch.distributed.rendezvous import rendezvous as torch_rendezvous

from atomo._dist.launch import Launch, master_of, store_on_one_host
from atomo._dist.rendezvous import rendezvous


def open_store(launch: Launch) -> Store:
    """A store with none of the keys that an earlier init() or an earlier attempt has left."""
    store = _persistent_store(launch)
    return rendezvous(store, launch.rank, launch.size, default_pg_timeout).store


# The store outlives shutdown(), or a quick rank's next init() could reach one that is closing.
@functools.cache
def _persistent_store(launch: Launch) -> Store:
    if launch.size == 1:
        return HashStore()
    if launch.job is not None:
        return store_on_one_host(launch)
    master_of(launch, "hvd.init()")  # Its errors say more than torch's.
    store: Store = next(torch_rendezvous("env://", launch.rank, launch.size))[0]
    return store


# Python need not free a module's contents at exit, and a FileStore that stays leaves its file.
atexit.register(_persistent_store.cache_clear)
