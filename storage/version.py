"""The version of the stored format: one number for the schema, the Zarr layout, models and backups.

A change to any of them raises it and brings a migration of that number, if only an empty one. So
the database, which every command opens, speaks for all that is stored.
"""

from sections.errors import InputError

FORMAT_VERSION = 1


class FormatError(InputError):
    """What is stored is of another release than this one."""


def refuse_newer(what: str, version: int) -> None:
    """`what` begins the message: "The backup at ..."."""
    if version > FORMAT_VERSION:
        raise FormatError(
            f"{what} has format {version}, and this Roadcast knows formats up to {FORMAT_VERSION}. "
            "Install a newer Roadcast."
        )
