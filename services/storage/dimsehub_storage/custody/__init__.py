"""Custody: which peer has which version of an instance, and which peer must still get it.

This package sends the versions, and deletes them when that is safe. The hub deletes an acknowledged
version in only three cases: a person orders it, an archive has committed it, or an archive has
committed a later version of the same patient's same study. An *archive* is a peer with
`commitment = true`.

The package `index` defines version, received copy, arrival, current, hidden, entry, receipt and
position. These are the further terms:

- A *custody record*, or *record* for short, is the state of one version at one peer. The module
  `records` lists the states.
- A peer is *owed* a version from the moment that a route or a person queues it until the peer has
  stored it. If another version becomes current, the peer is owed that version instead. A
  commitment, however, counts only for the version that was sent.
- A version is *waived* if a person has cancelled its send job or its commitment request. The peer
  is then no longer owed it. The hub itself waives a version that came from an archive, if that
  archive asks the hub to commit it.
- A version is *withheld* if the hub must not send it, because the instance is rejected or cannot be
  de-identified.
- A *batch* is a set of records for which the commitment service sends one request. The hub
  *publishes* a batch with an `InstancesSent` event, and gets the result in `CommitmentSettled`.
- A *prior* is an instance that came from an archive. Its record has the state `origin`. The hub
  does not send it back, but only asks the archive to commit it. What the hub has fetched from any
  other peer has that state too. The package `priors` fetches priors for orders.
- A record is *outdated* if the peer has the instance as it was before a correction or a rejection.
- A *withdrawal* is the task of telling one peer to drop one instance, with an IOCM rejection note.
  The corrected instance then goes to that peer as a *replacement*, under new UIDs.
- A *primary* is a peer that has a `fallback`. The fallback is owed what the primary cannot accept,
  and the primary stays owed it too.
- A study's *due date* is the time from which retention must check whether it can delete the study.
  An *obstacle* is a reason why retention must not delete it yet. The module `status` finds those.

`routing` creates records in the indexer's transaction, `send_job` delivers the versions,
`commitment_results` marks them as committed, and `retention` has `deletion` remove the study.
"""
