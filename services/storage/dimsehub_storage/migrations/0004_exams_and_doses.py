"""Add the words of patients' names, the arrivals in each minute, and the dose records."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
ROW_ID = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def upgrade() -> None:
    op.create_index("ix_series_modality", "series", ["modality"])
    patient = sa.ForeignKey("patients.id", ondelete="CASCADE")
    words = op.create_table(
        "patient_words",
        sa.Column("word", TEXT, primary_key=True),
        sa.Column("patient", ROW_ID, patient, primary_key=True),
        sa.Index("words_by_patient", "patient", "word"),
    )
    # The column has each word in lower case, and then how it sounds in capitals.
    for row in op.get_bind().execute(sa.text("SELECT id, name_words FROM patients")).all():
        if spelt := {word[:128] for word in row.name_words.split() if not word.isupper()}:
            op.bulk_insert(words, [{"word": word, "patient": row.id} for word in spelt])
    op.create_table(
        "arrival_minutes",
        sa.Column("time", sa.Double, nullable=False, index=True),
        *(sa.Column(name, sa.BigInteger, nullable=False) for name in ("instances", "size")),
    )
    plain = "arrival", "patient_name", "accession_number", "description", "time", "device"
    op.create_table(
        "doses",
        sa.Column("uid", TEXT, primary_key=True),
        sa.Column("is_step", sa.Boolean, nullable=False),
        *(sa.Column(n, TEXT, nullable=False, index=True) for n in ("study", "patient_id", "date")),
        *(sa.Column(name, TEXT, nullable=False) for name in plain),
        *(sa.Column(name, sa.JSON, nullable=False) for name in ("about", "share", "dose")),
    )
    dose = sa.ForeignKey("doses.uid", ondelete="CASCADE")
    op.create_table(
        "dose_keys",
        sa.Column("key", TEXT, primary_key=True),
        sa.Column("dose", TEXT, dose, primary_key=True, index=True),
    )
    op.execute(
        "INSERT INTO storage_marks (name, value) "
        "SELECT 'doses read up to', CAST(coalesce(max(id), 0) AS TEXT) FROM instances"
    )
