"""The index: which versions of each instance the hub has, and which of them queries find.

A device deletes its own copy once the hub has acknowledged an instance. The indexer therefore
discards an acknowledged file only if it is a duplicate, or if a person resolves a conflict that
way. All other deletion is in the package `custody`. These are the terms:

- A *receipt* records one C-STORE: who sent the instance, to which AE title, and when. Receipts have
  a *position*, which orders them even if the clock was wrong.
- A *version* is one file of an instance: the received file, or one that the hub made from it by
  `rules_in`, by unwrapping or by corrections. A received file is never changed.
- A *received copy* is a received file together with what `rules_in` or unwrapping made of it. The
  blob keys of its files share a prefix, which is called its *arrival*. A duplicate only adds a
  receipt to the copy that it repeats.
- The *current version* is the one that queries and peers get: the latest received copy of the same
  patient and study, with the corrections in force applied. The instance's *entry*, its row in the
  table `instances`, points to it.
- A *conflict* is a received copy that has a known SOP Instance UID, but another patient or study.
  It is kept and hidden until a person resolves it.
- A receipt is *announced* once its `InstanceReceived` event has been handled. The *sweep* finds the
  files that have no event, and a *rebuild* (`dimsehub reindex`) writes all rows again from files.

Every change takes the same path. `arrivals` turns blob keys into changes, `decision` decides about
each instance, and `indexer` writes the decisions in one transaction, together with what the routes
owe to peers (see the package `custody`).
"""
