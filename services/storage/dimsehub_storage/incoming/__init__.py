"""Incoming copies that need work before they are indexed: re-identification, and site hooks.

The package `index` defines received copy, arrival, version, position and rebuild note. These are
the further terms:

- A *pending copy* is a received copy that is durable and acknowledged, but has no rows in the index
  yet. Queries do not find it, routes do not send it, and retention does not delete it.
- A pending copy is *waiting* until a job has prepared it. It is *held* if it needs a person.
- To *prepare* a copy is to apply `rules_in`, re-identification and the instance hooks, in that
  order. That gives at most one new version. The received file is never changed.
- A *preparation* is the outcome. It is saved in the received file's rebuild note, so that neither a
  crash nor a rebuild prepares the copy a second time, and so that a held copy stays held.
- A *hold* is a group of held copies that one decision of a person resolves.

`gate` takes copies out of the indexer's way, `job` has `preparer` prepare them and then indexes
them, and `api` carries out the decisions of people.
"""
