"""A file that only grows, by records which each carry a checksum.

A write that is cut short spoils its own record and no other. One process at a time has the file.
"""

import contextlib
import io
import mmap
import os
import stat
import struct
import sys
import warnings
import weakref
import zlib
from collections.abc import Generator

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

MAGIC = b"jax_mpprp checkpoint\n"
# Before each record: a mark, its length and its CRC-32.
MARK, HEAD = b"\x89REC", struct.Struct("<4sQI")


_open: weakref.WeakSet[io.FileIO] = weakref.WeakSet()
if hasattr(os, "register_at_fork"):  # A child would hold the lock for as long as it lives.
    os.register_at_fork(after_in_child=lambda: [file.close() for file in _open])


def sync_folder(path: str) -> None:
    """Makes the file's name outlast a power cut, where the system can."""
    with contextlib.suppress(OSError):
        folder = os.open(os.path.dirname(os.path.realpath(path)), os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def first_record(path: str) -> bytes:
    """Without the lock. Empty if there is none that is whole."""
    if not os.path.isfile(path):
        return b""
    with contextlib.suppress(OSError, struct.error), open(path, "rb") as file:
        if file.read(len(MAGIC)) == MAGIC:
            _, length, checksum = HEAD.unpack(file.read(HEAD.size))
            record = file.read(min(length, os.path.getsize(path)))
            return record if zlib.crc32(record) == checksum else b""
    return b""


class Journal:
    def __init__(self, path: str) -> None:
        self.path, self._end = path, 0
        flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0)
        self._file = os.fdopen(os.open(path, flags, 0o666), "r+b", buffering=0)
        _open.add(self._file)
        try:
            if not stat.S_ISREG(os.fstat(self._file.fileno()).st_mode):
                raise OSError(f"{path} is not a regular file")
            self._lock()
            if not MAGIC.startswith(self._file.read(len(MAGIC))):
                raise ValueError(
                    f"{path} exists, and is not a checkpoint of jax_mpprp. It is left as it is. "
                    "Choose another path."
                )
        except BaseException:
            self.close()
            raise

    def read(self) -> Generator[bytes, None, None]:
        """The first record, and each later one that is whole. Call it before `append`."""
        if os.fstat(self._file.fileno()).st_size < len(MAGIC) + HEAD.size:
            return
        with mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            at = len(MAGIC)
            while 0 < at <= len(content) - HEAD.size:
                mark, length, checksum = HEAD.unpack_from(content, at)
                end = at + HEAD.size + length
                record = content[at + HEAD.size : end] if end <= len(content) else None
                if mark == MARK and record and zlib.crc32(record) == checksum:
                    at = self._end = end
                    yield record
                    continue
                at = content.find(MARK, at + 1)
                # Without the first record the rest mean nothing, unless it was never finished.
                if not self._end and (record is not None or mark != MARK or at > 0):
                    raise ValueError(
                        f"The checkpoint {self.path} is damaged at its beginning. It is left as it "
                        "is. Delete it to start afresh."
                    )

    def append(self, record: bytes) -> None:
        """Returns when the record is on the disk. It replaces one that was cut short."""
        head = (b"" if self._end else MAGIC) + HEAD.pack(MARK, len(record), zlib.crc32(record))
        self._file.truncate(self._end)
        self._file.seek(self._end)
        for part in map(memoryview, (head, record)):
            while part:
                part = part[self._file.write(part) :]
        os.fsync(self._file.fileno())
        if not self._end:
            sync_folder(self.path)
        self._end = self._file.tell()

    def close(self) -> None:
        # A child that was forked a moment ago may still share the lock.
        with contextlib.suppress(OSError, ValueError):
            if sys.platform != "win32":
                fcntl.flock(self._file, fcntl.LOCK_UN)
        with contextlib.suppress(OSError):
            self._file.close()

    def _lock(self) -> None:
        """The system lifts the lock when the process ends, however it does."""
        try:
            if sys.platform == "win32":
                msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise RuntimeError(
                f"The checkpoint {self.path} is in use by another call. Wait for that to end, or "
                "choose another path."
            ) from None
        except OSError as error:
            warnings.warn(
                f"This file system cannot lock {self.path} ({error.strerror}). See to it that only "
                "one call uses the checkpoint at a time.",
                stacklevel=2,
            )
