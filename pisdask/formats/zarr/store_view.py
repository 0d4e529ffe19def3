"""A store through which Zarr sees another one."""

from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.store import Store


class StoreView(Store):
    """Every read goes through the subclass's `get`, and every write through `set` and `delete`.

    Zarr's own `WrapperStore` hands each new way of reading straight to the inner store, such as `get_ranges`.
    """

    def __init__(self, inner: Any) -> None:
        super().__init__(read_only=inner.read_only)
        self.inner = inner

    def __eq__(self, other: object) -> bool:
        return self is other

    @property
    def supports_writes(self) -> bool:
        return bool(self.inner.supports_writes)

    @property
    def supports_deletes(self) -> bool:
        return bool(self.inner.supports_deletes)

    @property
    def supports_listing(self) -> bool:
        return bool(self.inner.supports_listing)

    async def _open(self) -> None:
        await self.inner._ensure_open()
        await super()._open()

    def close(self) -> None:
        if self.inner._is_open:
            self.inner.close()
        super().close()

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return bool(await self.inner.exists(key))

    async def set(self, key: str, value: Any) -> None:
        await self.inner.set(key, value)

    async def delete(self, key: str) -> None:
        """Nothing is deleted through a view."""

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        found: AsyncIterator[str] = self.inner.list_prefix(prefix)
        return found

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        found: AsyncIterator[str] = self.inner.list_dir(prefix)
        return found
