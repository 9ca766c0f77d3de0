"""Where methods written for 0.2.0 find these. New code takes them from `jaxcausal.extend`."""

from jaxcausal.core.status import Fault, Status, fault, first_fault

__all__ = ["Fault", "Status", "fault", "first_fault"]
