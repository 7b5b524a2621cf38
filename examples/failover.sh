#!/bin/bash
# Takes port A of the scratch drive down while fio writes to the drive. fio then verifies all the data that it wrote.
set -eu
writes() { ctl --drive 1 status | awk '$1 == "moved" { print $(NF - 1) }'; }

fio --name=failover --filename="$SCRATCH" --size=16M --rw=randwrite --direct=1 --ioengine=libaio --iodepth=8 \
    --rate_iops=,400 --verify=crc32c --verify_state_save=0 &
until (($(writes) > 100)); do sleep 0.2; done
ctl --drive 1 port a down
echo "Port a went down after $(writes) of 4096 writes."
wait $!
multipath -ll "$SCRATCH"
