"""Custody: what each peer has of each version, sending it, and deleting it when that is safe.

The hub deletes an acknowledged version in only three cases: a person orders it, an archive has
committed it, or an archive has committed a later version of the same patient's same study. An
archive is a peer with `commitment = true`. The package `index` explains receipts, versions and
conflicts. These are the further terms:

- A *custody record* is the state of one version at one peer; `records` lists the states. A peer is
  *owed* a version from the moment that a route or a person queues it until the peer has stored it.
  What is owed follows the instance to its current version, but a commitment counts only for the
  version that was sent.
- A *batch* is the set of records that one `InstancesSent` event *announces*. The commitment service
  requests storage commitment for a batch, and reports the result in `CommitmentSettled`.
- A *prior* is an instance that came from an archive. It is not sent back: the archive is only
  asked to commit it.
- A record is *outdated* if the peer has the instance as it was before a correction or a rejection.
  A *withdrawal* tells the peer so with a rejection note. The corrected instance then goes to that
  peer as a *replacement*, under new UIDs.
- An *obstacle* is a reason why retention may not delete a study yet; `status` decides it.

`routing` creates records in the indexer's transaction, `send_job` delivers the versions,
`commitment_results` marks them as committed, and `retention` has `deletion` remove the study.
"""
