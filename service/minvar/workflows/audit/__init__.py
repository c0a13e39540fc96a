"""Proving the record: that it is unaltered, that it follows from the data, and handing it over."""

from minvar.workflows.audit.exporting import Manifest, export
from minvar.workflows.audit.replaying import Replay, replay
from minvar.workflows.audit.verifying import Verification, verify

__all__ = ["Manifest", "Replay", "Verification", "export", "replay", "verify"]
