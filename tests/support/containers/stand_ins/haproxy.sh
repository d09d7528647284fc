#!/bin/sh
# The real image runs HAProxy in the foreground, with a master process.
shift
exec haproxy -W -db "$@"
