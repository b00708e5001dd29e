"""The errors that are shown to a user as one message, without a traceback."""


class RoadcastError(Exception):
    """A failure whose cause is known, such as a service that does not answer. Exit status 1."""


class InputError(RoadcastError):
    """A user's mistake. The message names the file, the place, the cause and the cure. Exit status 2."""
