"""Priors: a patient's earlier studies, which the hub fetches from an archive ahead of an exam.

A *prefetch* is the work of one rule for one order and its patient. If the order gets another
patient, or the rule is edited, the prefetch is cancelled and a new one takes its place.

`scheduler` follows the orders, and queues the job of each prefetch when it is due. `job` searches
the archive, has `selection` choose the studies, fetches them and queues their sends. `expiry`
deletes them after the exam. The package `retrieval` defines the other terms.
"""
