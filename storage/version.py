"""The version of the stored format: one number for the schema, the Zarr layout, models and backups.

A change to any of them raises the number and brings a migration of that number, if only an empty one. The
database, which every command opens, therefore gives the version of all that is stored.
"""

from sections.errors import InputError

FORMAT_VERSION = 2


class FormatError(InputError):
    """Stored data has the format of another release."""


def refuse_newer(what: str, version: int) -> None:
    """Raise FormatError if `version` is newer than this release knows.

    `what` begins the message, as in "The backup at ...".
    """
    if version > FORMAT_VERSION:
        raise FormatError(
            f"{what} has format {version}, and this Roadcast knows formats up to {FORMAT_VERSION}. "
            "Install a newer Roadcast."
        )
