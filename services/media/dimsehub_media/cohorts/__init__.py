"""Cohorts: de-identified exports of the studies that a list names.

A cohort is a media order with a row in `media_cohorts`. `api` creates the order, and its job uses
`matching` to find the studies. `results` makes the key table and the table of rows that were not
found. Both stay in the database, apart from the spool from which the volumes are made.
"""
