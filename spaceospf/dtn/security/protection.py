"""Applies the source rules to the bundles that this node creates."""

from collections.abc import Callable, Iterator

from spaceospf.dtn.security.contexts import MAX_PLAINTEXT_BYTES, SecurityError
from spaceospf.dtn.security.policy import AT_ONCE_BYTES, SecurityPolicy
from spaceospf.dtn.security.worker import NoSpace, Outputs, SecurityWorker
from spaceospf.dtn.storage.manager import StorageManager
from spaceospf.dtn.wire.bundle import Bundle
from spaceospf.dtn.wire.stored import Unreadable
from spaceospf.model.errors import InputError
from spaceospf.model.events import EventLog
from spaceospf.model.steps import finish

Protected = Callable[[Bundle | None, Callable[[], None]], None]
"""Called with the protected bundle, or with None if there is no space for it.

The second argument releases its payload, and must be called once the bundle has been stored or refused.
"""


class Protector:
    def __init__(
        self, log: EventLog, policy: SecurityPolicy, worker: SecurityWorker, storage: StorageManager
    ) -> None:
        self._log, self._policy, self._worker, self._storage = log, policy, worker, storage

    def at_once(self, bundle: Bundle) -> Bundle:
        """Protect a bundle whose payload is small, and in memory."""
        if (treatment := self._policy.for_created(bundle.primary)) is None:
            return bundle
        treatment.count(self._log)
        return finish(treatment.apply(bundle))

    def protected_size(self, bundle: Bundle) -> int:
        """Return the size that a bundle will have once it is protected. Raises `InputError` if it cannot be."""
        if (treatment := self._policy.for_created(bundle.primary)) is None:
            return bundle.size
        if treatment.encrypt and len(bundle.payload.data) > MAX_PLAINTEXT_BYTES:
            raise InputError("the bundle would be over 64 GiB, which is the limit of AES-GCM; split the data")
        empty = bundle.with_payload(b"")
        return bundle.size + finish(treatment.apply(empty)).size - empty.size

    def protect(self, bundle: Bundle, done: Protected) -> None:
        """Protect a bundle of any size. A payload that is in memory stays there, and one on disk stays on disk."""
        data, treatment = bundle.payload.data, self._policy.for_created(bundle.primary)
        is_in_memory = isinstance(data, bytes)
        if treatment is None or (is_in_memory and len(data) <= AT_ONCE_BYTES):
            done(self.at_once(bundle), lambda: None)
            return

        def job(outputs: Outputs) -> Iterator[None]:
            result = None
            try:
                result = yield from (
                    treatment.apply(bundle) if is_in_memory else treatment.apply(bundle, outputs.open)
                )
                treatment.count(self._log)
            except (NoSpace, Unreadable, SecurityError) as error:
                self._log.drop("bundle_refused", f"a new bundle for {bundle.primary.destination}: {error}")
            self._storage.spooled_bytes -= len(data)
            done(result, outputs.close)

        # The bundle keeps its place in the quota while it waits.
        self._storage.spooled_bytes += len(data)
        self._worker.submit(len(data), job)
