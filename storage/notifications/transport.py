"""What every way of sending a notification has in common."""

from typing import Protocol

from sections.errors import RoadcastError

TIMEOUT_S = 15.0


class DeliveryError(RoadcastError):
    """A message that was not accepted. The text holds nothing of the URL, the secret or the reply."""

    def __init__(self, message: str, retry_after_s: float = 0, is_gone: bool = False) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s
        """How long the receiver asked to be left alone."""
        self.is_gone = is_gone
        """Whether it asked to be sent nothing more."""


class Transport(Protocol):
    """Sends messages to one destination."""

    address_digest: str
    """Changes with the address, so that what the old receiver asked for does not bind the new one."""

    def send(self, message_id: str, body: str) -> None:
        """Send a message, given as the webhook's JSON, or raise `DeliveryError`."""
