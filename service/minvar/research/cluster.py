"""joblib's work sent to a Dask cluster. Importing this needs the `dask` extra."""

from collections.abc import Iterator
from contextlib import contextmanager

from joblib import parallel_config
from joblib._dask import DaskDistributedBackend

from minvar.errors import MissingExtraError, SettingsError

try:
    from distributed import Client
except ImportError:
    raise MissingExtraError("Running on a Dask cluster", "dask") from None

_PATIENCE_SECONDS = 10


class _Backend(DaskDistributedBackend):  # type: ignore[misc]
    def effective_n_jobs(self, n_jobs: int) -> int:
        """Told of a single thread, joblib would quietly run everything on this machine."""
        return max(2, int(super().effective_n_jobs(n_jobs)))


@contextmanager
def on_cluster(address: str) -> Iterator[None]:
    """Within it, joblib's `Parallel` runs on the workers of the Dask scheduler at `address`."""
    try:
        client = Client(address, timeout=_PATIENCE_SECONDS)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise SettingsError(
            f"No Dask scheduler answers at {address} ({error}). Check the address, as in "
            "tcp://HOST:8786, or leave out --dask to use this machine's cores."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_PATIENCE_SECONDS)
        except TimeoutError:
            raise SettingsError(
                f"The Dask scheduler at {address} has no workers. Start some where minvar is "
                f"installed: dask worker {address}"
            ) from None
        with parallel_config(backend=_Backend(client=client)):
            yield
