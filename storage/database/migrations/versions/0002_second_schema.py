"""Format 2: the undo journal, the newest cycle that is not in the future, and the calendar's working days.

Each subject is one SQL file beside this one, which also gives its new views and columns their comments.
"""

from pathlib import Path

from alembic import op

from storage.database import driver_cursor

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    with driver_cursor(op.get_bind()) as cursor:
        cursor.execute("SET LOCAL search_path = public")
        for script in sorted(Path(__file__).parent.glob("0002_*.sql")):
            cursor.execute(script.read_text(encoding="utf-8"))
