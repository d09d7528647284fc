"""Run a site's hooks, each in a child process, so that a hang or a crash ends only the hook.

`runner` is the services' side, and `worker` is the child process. They exchange the `messages` as
lines of JSON. A hook is trusted code: the child process has the same user and rights as the hub.
"""
