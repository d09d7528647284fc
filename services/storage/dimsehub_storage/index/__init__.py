"""The index: which versions of each instance the hub has, and which of them queries find.

A device deletes its own file once the hub has acknowledged an instance. The indexer therefore
discards an acknowledged file only if it is a duplicate, or if a person resolves a conflict that
way. All other deletion is in the package `custody`.

An example: a CT sends an image, and later sends it again with changed pixels. A person then
corrects the patient's name. That is one instance with two receipts, two received copies and three
versions. The third version, which is the second copy with the corrected name, is current.

The terms for files:

- A *version* is one file of an instance: a received file, or a file that the hub made from it by
  `rules_in`, by unwrapping or by corrections. A received file is never changed. *Unwrapping* takes
  an instance out of a wrapper (see `dimsehub.dicom.wrapped_instances`).
- A *received copy*, or *copy* for short, is what one C-STORE delivered: the received file, and any
  version that `rules_in` or unwrapping made of it. A *duplicate* has the same data set as an
  existing copy. It only adds a receipt to that copy.
- An *arrival* is the ID of a received copy. It is a string, not a time: the prefix that the blob
  keys of the copy's versions share. A corrected version has the prefix of the copy it came from.
- The *current version* is the one version that queries and peers get. It comes from the latest
  visible copy, with the corrections in force applied.
- A copy is *visible* if it has the same patient and study as the current version. A copy with
  another patient or study is *hidden*: it is kept as a *conflict* until a person resolves it.
  With `storage.first_copy_wins`, the first copy stays current, and later copies are hidden too.

The terms for rows:

- A *receipt* describes one C-STORE: who sent the instance, to which AE title, and when.
- A receipt's *position* is a number that sorts the receipts of one instance, the oldest first. It
  is the time of the C-STORE in microseconds, raised if necessary to follow the order of the events.
- An instance's *entry* is its one row in the table `instances`. It points to the current version.
- An *instance record* (`InstanceRecord`) is all the rows of one instance: its entry, versions,
  receipts and conflicts. In this package, a *record* is always an instance record.

The ways in which a file gets into the index:

- The gateway publishes an `InstanceReceived` event for each C-STORE. The receipt is *announced*
  once the indexer has handled that event.
- The *sweep* regularly scans the blob store, and indexes the files that no event has announced.
- A *rebuild* (`dimsehub reindex`) writes all rows again from the files. A *rebuild note* is a small
  blob that tells a rebuild what it cannot learn from a file, for example that the file is hidden.

A copy that needs re-identification or a hook first passes through the package `incoming`.

Every change takes the same path. `arrivals` turns blob keys into changes, `decision` decides about
each instance, and `indexer` writes the decisions. The same transaction queues the sends that the
routes require (see the package `custody`).
"""
