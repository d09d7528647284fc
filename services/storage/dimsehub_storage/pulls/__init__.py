"""Pulls and comparisons, which go through many studies of a peer and keep their progress in tables.

A *pull* fetches what the hub lacks. A *comparison* is a pull that also looks at what only the hub
has, and transfers nothing unless it is told to. The package `retrieval` defines the other terms.

Each pull is one job, in a queue of its own so that it never delays a send to the same peer. The job
first searches (`search`), and then handles the studies one by one (`study_handler`). A study that
is incomplete is tried again in a later *round*, after all the others.
"""
