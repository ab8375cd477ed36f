"""Well-mixed reaction networks: the direct method on every sampler, and tau-leaping."""

from brian2_dca.reactions.definition import Event
from brian2_dca.reactions.faults import EventLimitError
from brian2_dca.reactions.network import ReactionNetwork
from brian2_dca.reactions.result import EventLog, ReactionResult

__all__ = ["Event", "EventLimitError", "EventLog", "ReactionNetwork", "ReactionResult"]
