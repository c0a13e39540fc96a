"""${message}"""

import sqlalchemy as sa
from alembic import op

import minvar.store.columns

revision = "${up_revision}"
down_revision = "${down_revision}"


def upgrade() -> None:
    # On SQLite a batch rebuild drops the table's triggers: create them again afterwards.
    ${upgrades if upgrades else "pass"}
