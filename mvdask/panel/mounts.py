"""Tells a machine's own disks from network file systems, and from memory."""

from __future__ import annotations

import os
from functools import lru_cache

_OWN = {"apfs", "bcachefs", "btrfs", "ext2", "ext3", "ext4", "f2fs", "hfs", "overlay", "ufs", "xfs"}
_OWN |= {"zfs"}
_MEMORY = {"ramfs", "tmpfs"}
_NETWORK: tuple[str, ...] = ("9p", "afs", "beegfs", "ceph", "cifs", "fuse.", "gfs", "glusterfs")
_NETWORK += ("gpfs", "lustre", "macfuse", "nfs", "panfs", "smb", "weka")


def may_be_mapped(path: str) -> bool:
    """Whether files here can be mapped into memory. A mapped network file can end the process."""
    return os.name == "posix" and _kind(path) in _OWN | _MEMORY


def is_on_network(path: str) -> bool:
    return _kind(path).startswith(_NETWORK)


def is_in_memory(path: str) -> bool:
    return _kind(path) in _MEMORY


def _kind(path: str) -> str:
    """The type of the file system that holds this path, or "" if it is not known."""
    try:
        return _kind_of(os.path.realpath(path), os.stat(path).st_dev)
    except OSError:
        return ""


@lru_cache(64)
def _kind_of(path: str, device: int) -> str:
    import psutil

    # Of two mounts in one place, the later hides the earlier.
    kinds = {each.mountpoint.rstrip(os.sep): each.fstype for each in psutil.disk_partitions(True)}
    above = [point for point in kinds if f"{path}{os.sep}".startswith(point + os.sep)]
    return kinds[max(above, key=len)].lower() if above else ""
