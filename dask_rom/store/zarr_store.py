"""Any location as a read-only store for Zarr, with our retries and our messages."""

import asyncio
import json
from collections.abc import AsyncIterator, Iterable

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from dask_rom.errors import StoreError
from dask_rom.store.location import Location


class ReadOnlyStore(Store):
    """Only a key that the storage says is absent reads as absent; any other failure raises."""

    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, location: Location) -> None:
        super().__init__(read_only=True)
        self.location = location

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ReadOnlyStore) and other.location == self.location

    def __repr__(self) -> str:
        return str(self.location)

    def with_read_only(self, read_only: bool = False) -> "ReadOnlyStore":
        """Return this store, which is never anything else."""
        return self

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        """Return a key's content, or a part of it."""
        data = await asyncio.to_thread(self._read, key, byte_range)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        """Return parts of several keys."""
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        """Return whether a key is there."""
        return await asyncio.to_thread((self.location / key).is_file)

    async def set(self, key: str, value: Buffer) -> None:
        """Refuse."""
        self._check_writable()

    async def delete(self, key: str) -> None:
        """Refuse."""
        self._check_writable()

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Yield the names directly below a prefix."""
        for name in await asyncio.to_thread(self._names, prefix.strip("/")):
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        """Yield the keys below a prefix."""
        folder = prefix.strip("/")
        for name, is_folder in (await asyncio.to_thread(self._at(folder).members)).items():
            key = f"{folder}/{name}".lstrip("/")
            if is_folder:
                async for inner in self.list_prefix(key):
                    yield inner
            else:
                yield key

    def list(self) -> AsyncIterator[str]:
        """Yield every key."""
        return self.list_prefix("")

    def _at(self, key: str) -> Location:
        return self.location / key if key else self.location

    def _read(self, key: str, part: ByteRequest | None) -> bytes | None:
        file = self.location / key
        if part is None:
            return file.read()
        if isinstance(part, RangeByteRequest):
            start, stop = part.start, part.end
        elif not file.is_file():
            return None
        else:
            stop = file.size()
            start = part.offset if isinstance(part, OffsetByteRequest) else stop - part.suffix
        data = file.read_range(max(start, 0), stop)
        return None if data is None else data.tobytes()

    def _names(self, folder: str) -> Iterable[str]:
        names = {*self._at(folder).members()}
        if self.location.can_list:
            return sorted(names)
        prefix = folder and f"{folder}/"
        known = [key.removeprefix(prefix) for key in self._consolidated() if key.startswith(prefix)]
        if not (names or known or folder):
            raise StoreError(
                f"Cannot tell which arrays {self.location} holds: the server lists no folders, and "
                "the store has no consolidated metadata. Add it with zarr.consolidate_metadata."
            )
        return sorted(names | {key.partition("/")[0] for key in known})

    def _consolidated(self) -> Iterable[str]:
        """Return the paths that the store's consolidated metadata names, in Zarr 3 or 2."""
        if root := (self.location / "zarr.json").read():
            return (json.loads(root).get("consolidated_metadata") or {}).get("metadata", ())
        return json.loads((self.location / ".zmetadata").read() or b"{}").get("metadata", ())
