#!/bin/sh
# Starts a Sentinel for the primaries at the hosts that are given, as node1, node2 and so on.
#
# It keeps what it learns in its file, so that is in the volume, and is made only once.
set -eu
if [ ! -e /data/sentinel.conf ]; then
    number=0
    for host; do
        number=$((number + 1))
        echo "sentinel monitor node$number $host 6379 2"
        echo "sentinel down-after-milliseconds node$number 3000"
        echo "sentinel failover-timeout node$number 10000"
    done >/data/sentinel.conf
fi
exec redis-server /data/sentinel.conf --sentinel --protected-mode no
