"""The collection of the storage service's tables, which several modules declare."""

import sqlalchemy as sa

metadata = sa.MetaData()
