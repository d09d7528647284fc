#!/bin/sh
# The real image gives up root before it starts the server.
[ "$(id -u)" = 0 ] && exec setpriv --reuid redis --regid redis --clear-groups "$@"
exec "$@"
