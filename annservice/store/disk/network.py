"""Whether a folder lies on a network disk, where SQLite cannot share its log among processes."""

import re
import subprocess
import sys
from functools import cache
from pathlib import Path

_NETWORK = re.compile(
    r"nfs4?|cifs|smb\w*|afs|afpfs|webdav|ceph|lustre|gpfs|beegfs|glusterfs|gfs2|ocfs2|panfs|pvfs2|wekafs"
    r"|vboxsf|vmhgfs|prl_fs|(mac|osx)fuse|fuse(\.(?!fuse-overlayfs).*)?"
)
_LINUX_MOUNT = re.compile(r"^\S+ (\S+) (\S+) ", re.MULTILINE)
_BSD_MOUNT = re.compile(r" on (.+) \((\w+)[,)]")


def network_disk(folder: Path) -> str | None:
    """The kind of its file system, such as nfs, if that is a network's."""
    try:
        return _network_disk(folder.stat().st_dev, next(filter(Path.is_mount, [folder, *folder.parents])))
    except (OSError, StopIteration, NotImplementedError):
        return None


@cache
def _network_disk(device: int, mount_point: Path) -> str | None:
    """`device` tells apart the disks that are mounted at one place in turn."""
    kinds = {Path(place): kind for place, kind in _mounts()}
    kind = next((kinds[place] for place in [mount_point, *mount_point.parents] if place in kinds), "")
    return kind if _NETWORK.fullmatch(kind) else None


def _mounts() -> list[tuple[str, str]]:
    """The place and the kind of each, in the order in which they were mounted."""
    if sys.platform == "linux":
        found = _LINUX_MOUNT.findall(Path("/proc/self/mounts").read_text(errors="surrogateescape"))
        return [(re.sub(r"\\(\d{3})", lambda code: chr(int(code[1], 8)), at), kind) for at, kind in found]
    listed = subprocess.run(["/sbin/mount"], capture_output=True, errors="surrogateescape", check=False)
    return _BSD_MOUNT.findall(listed.stdout)
