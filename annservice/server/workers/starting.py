"""What comes before the first fork."""

from annservice.core.errors import InvalidInput
from annservice.kernels import warm_up
from annservice.kernels.llvm.jit import are_cached
from annservice.server.settings import ServerSettings
from annservice.store.disk.network import network_disk


def check_folder(settings: ServerSettings) -> None:
    folder = settings.data.expanduser().resolve()
    if kind := network_disk(next(path for path in (folder, *folder.parents) if path.exists())):
        raise InvalidInput(
            f"--workers needs a local disk, and {folder} is on a network disk ({kind}), where processes cannot "
            "share SQLite's log. Leave --workers out, or move the folder."
        )


def share_kernels() -> None:
    """Load them once for all workers. If they are not compiled yet, each worker loads its own when they are."""
    if are_cached():
        warm_up()
