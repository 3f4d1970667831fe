#!/bin/sh
# Starts a node, at first as a replica of the host that is given, if any is.
#
# Sentinel changes a node's role and has it rewrite its file. So that file is in the volume, and is made only once.
set -eu
if [ ! -e /data/node.conf ]; then
    printf 'include /etc/ringkeep/node.conf\ninclude /etc/ringkeep/ha/node.conf\n%s\n' \
        "${1:+replicaof $1 6379}" >/data/node.conf
fi
exec ringkeep /data/node.conf
